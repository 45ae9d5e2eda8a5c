/** Quantizes one layer of a model with the model's options, and measures the result. */
import type { Description, Window } from '../core/description.js';
import { show, within } from '../core/errors.js';
import { Random } from '../core/random.js';
import { sliceRows, Tensor } from '../core/tensor.js';
import type { Transform } from '../methods/basis.js';
import { type CalibrationSource, type Statistics, stackSample } from '../methods/calibration/statistics.js';
import { addBias, configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import { relativeErrors } from '../methods/measure.js';
import { UNQUANTIZED } from '../methods/method.js';
import { GELU_SHIFT, type UniformOptions, type UnsignedOption } from '../methods/uniform.js';
import type { FinishedLayers } from './finished-layers.js';
import { usuallyFollowsGelu } from './layer-rules.js';
import type { LayerSetting } from './selection.js';
import { type LayerSummary, summarizeLayer } from './summary.js';

export interface LayerReport extends LayerSummary {
  /** |W - quantized W| / |W|. Like the next, it is unknown for an imported layer. */
  weightError?: number;
  /** The same ratio for the output, so with the activations' error too: on calibration tokens, or else Gaussian ones. */
  outputError?: number;
}

/** No user code may reach the tensors. */
export interface FloatLayer extends LayerSetting {
  name: string;
  weight: Tensor;
  bias: Tensor | undefined;
  window?: Window;
  transform?: Transform;
}

const GAUSSIAN_TOKENS = 16;
const SAMPLED_TOKENS = 256;

export const LEAST_BITS = { 'weight-only': 4, embedding: 6, shortcut: 8 };

/** A weight-only layer has SVDQuant's setting for modulation, but is never coarser than the layers around it. */
export function optionsFor(
  { treatment, weightBits, activationBits }: LayerSetting,
  model: QuantizeOptions,
): QuantizeOptions {
  if (treatment === 'quantize')
    return {
      ...model,
      ...(weightBits !== undefined && { weightBits }),
      ...(activationBits !== undefined && { activationBits }),
    } as QuantizeOptions;
  return {
    method: 'rtn',
    weightBits: weightBits ?? Math.max(model.weightBits ?? 4, LEAST_BITS[treatment]),
    activationBits: UNQUANTIZED,
    groupSize: 64,
    signal: model.signal,
    onProgress: model.onProgress,
  };
}

/** For a model, `unsigned` means the layers after a GELU. SVDQuant's default is those that calibration confirms. */
function withUnsigned(options: QuantizeOptions, name: string, statistics: Statistics | undefined): QuantizeOptions {
  const { unsigned, format = 'int' } = options as UniformOptions & UnsignedOption;
  if (!(unsigned ?? (options.method === 'svdquant' && format === 'int' && statistics !== undefined))) return options;
  const fits = statistics?.steps.every(({ least }) => least.every((value) => value >= -GELU_SHIFT)) ?? true;
  return { ...options, unsigned: fits && usuallyFollowsGelu(name) } as QuantizeOptions;
}

function probeTokens(inFeatures: number, statistics: Statistics | undefined): Tensor {
  if (statistics) return sliceRows(stackSample(statistics), 0, SAMPLED_TOKENS);
  return Tensor.from(new Random(0).normals(GAUSSIAN_TOKENS * inFeatures), [GAUSSIAN_TOKENS, inFeatures]);
}

export function quantizeLayer(
  { name, weight, bias, window, transform, ...setting }: FloatLayer,
  modelOptions: QuantizeOptions,
  source: CalibrationSource | undefined,
  finished?: FinishedLayers,
): Promise<{ description: Description; report: LayerReport }> {
  return within(`layer ${show(name)}`, async () => {
    const options = optionsFor(setting, modelOptions);
    const { signal } = options;
    const { calibration, needs } = configureQuantizer(options);
    const statistics = calibration === 'unused' ? undefined : await source?.(needs);
    const own = withUnsigned(options, name, statistics);
    const make = (): Promise<Description> =>
      configureQuantizer(own, window).quantize(weight, statistics && (async () => statistics), transform);
    const fitted = await (finished
      ? finished.through([own, weight, statistics, ...[window, transform].filter(Boolean)], signal, make)
      : make());
    const errors = await relativeErrors(fitted, weight, probeTokens(fitted.attributes.inFeatures, statistics), signal);
    const description = addBias(fitted, bias);
    return { description, report: { ...summarizeLayer(name, description), ...errors } };
  });
}
