/** Quantizes a checkpoint into one of ours, holding one layer at a time. */
import type { Description } from '../core/description.js';
import { DqError, show, translate } from '../core/errors.js';
import { Random } from '../core/random.js';
import { Tensor } from '../core/tensor.js';
import { floatProduct, outputError } from '../layers/output-error.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { wrapLayer } from '../layers/qlinear.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import { UNQUANTIZED } from '../methods/method.js';
import { isOurCheckpoint } from './checkpoint-reader.js';
import { writeCheckpoint } from './checkpoint-writer.js';
import { statIfExists } from './files.js';
import { KEY_PREFIX } from './format.js';
import type { HubOptions } from './hub/hub-folder.js';
import { type Plan, type PlannedLayer, planModel, type Selection } from './plan.js';
import { type SourceModel, type SourceTensor, withModel } from './source-model.js';
import { type LayerSummary, meanBitsPerWeight, summarizeLayer, sumOf } from './summary.js';
import { WeightReader } from './weight-reader.js';

export interface ModelOptions extends Selection, HubOptions {
  layerOptions: QuantizeOptions;
  /** `fraction` counts the source's bytes; `name` is the tensor in hand. */
  onProgress?: (fraction: number, name: string) => void;
}

export interface LayerReport extends LayerSummary {
  /** |W - quantized W| / |W| */
  weightError: number;
  /** The same ratio for the layer's output on Gaussian tokens, so with the activations' error too. */
  outputError: number;
}

export interface ModelReport {
  inputBytes: number;
  outputBytes: number;
  /** Over the quantized layers. */
  bitsPerWeight: number;
  layers: LayerReport[];
  keptTensors: number;
  keptBytes: number;
  warnings: string[];
}

const PROBE_TOKENS = 16;

/** The paper's setting for AdaLN layers, but never coarser than the layers around them. */
function weightOnlyOptions({ weightBits = 4 }: QuantizeOptions): QuantizeOptions {
  return { method: 'rtn', weightBits: Math.max(weightBits, 4), activationBits: UNQUANTIZED, groupSize: 64 };
}

function probeError(packed: PackedLayer, weight: Tensor, bias: Tensor | undefined): number {
  const layer = wrapLayer(packed);
  try {
    const x = Tensor.from(new Random(0).normals(PROBE_TOKENS * layer.inFeatures), [PROBE_TOKENS, layer.inFeatures]);
    return outputError(layer.forwardSync(x).data, floatProduct(x, weight), bias?.toFloat32Array());
  } finally {
    layer.dispose();
  }
}

async function checkSource(model: SourceModel, input: string, output: string): Promise<void> {
  const existing = await statIfExists(output);
  for (const file of model.files) {
    if (isOurCheckpoint(file)) {
      throw new DqError('DQ_WRONG_FORMAT', `${show(input)} is already quantized; start from the float checkpoint`);
    }
    const source = await statIfExists(file.path);
    if (existing && source?.dev === existing.dev && source.ino === existing.ino) {
      throw new DqError(
        'DQ_INVALID_ARGUMENT',
        `the output ${show(output)} is one of the input's files; choose another`,
      );
    }
  }
}

function checkPlan(plan: Plan<SourceTensor>, input: string): void {
  if (plan.layers.length === 0) {
    const matrices = plan.kept.filter(({ shape }) => shape.length === 2).map(({ name }) => name);
    throw new DqError(
      'DQ_NO_LAYERS',
      `no layer of ${show(input)} is selected; choose among its matrices ${show(matrices)} with --include, such as --include "*"`,
    );
  }
  for (const layer of plan.layers) WeightReader.check(layer);
}

export function quantizeModel(input: string, output: string, options: ModelOptions): Promise<ModelReport> {
  const { layerOptions, signal, onProgress } = options;
  // Before any download.
  configureQuantizer(layerOptions);

  return withModel(input, options, async (model) => {
    await checkSource(model, input, output);
    const plan = planModel(model.tensors, options);
    checkPlan(plan, input);
    const total = sumOf([...plan.layers.map(({ weight }) => weight), ...plan.kept], ({ bytes }) => bytes);
    let done = 0;
    const reader = new WeightReader();
    const layers: LayerReport[] = [];

    const quantizeLayer = async (layer: PlannedLayer<SourceTensor>): Promise<Description> => {
      const { weight, bias } = await reader.read(layer);
      const { description, weightError } = await configureQuantizer({
        ...(layer.treatment === 'weight-only' ? weightOnlyOptions(layerOptions) : layerOptions),
        bias,
        signal,
        onProgress: (fraction) => onProgress?.((done + fraction * layer.weight.bytes) / total, layer.name),
      })(weight);
      const packed = await PackedLayer.pack(description, signal);
      const summary = summarizeLayer(layer.name, description);
      layers.push({ ...summary, weightError, outputError: probeError(packed, weight, bias) });
      done += layer.weight.bytes;
      return description;
    };

    const metadata = new Map(
      model.files.flatMap((file) => [...file.metadata]).filter(([key]) => !key.startsWith(KEY_PREFIX)),
    );
    const outputBytes = await writeCheckpoint(output, { config: model.config, metadata, signal }, async (sink) => {
      for (const layer of plan.layers) {
        const description = await quantizeLayer(layer).catch((error) => {
          throw translate(error, `layer ${show(layer.name)}`);
        });
        await sink.addLayer(layer.name, description);
      }
      for (const tensor of plan.kept) {
        await sink.addTensor(tensor, () => tensor.file.chunks(tensor, signal));
        done += tensor.bytes;
        onProgress?.(done / total, tensor.name);
      }
    });
    return {
      inputBytes: sumOf(model.files, ({ size }) => size),
      outputBytes,
      bitsPerWeight: meanBitsPerWeight(layers),
      layers,
      keptTensors: plan.kept.length,
      keptBytes: sumOf(plan.kept, ({ bytes }) => bytes),
      warnings: plan.warnings,
    };
  });
}
