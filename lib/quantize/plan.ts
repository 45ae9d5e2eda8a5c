/** Sorts a model's tensors into layers to quantize and tensors to carry over. */
import type { TensorInfo } from '../checkpoint/containers/safetensors-header.js';
import { byName } from '../checkpoint/names.js';
import { companionsOf, isScale } from '../checkpoint/sources/companions.js';
import { type FloatWeights, featuresOf } from '../checkpoint/sources/weight-reader.js';
import { elementCount } from '../core/dtype.js';
import { show } from '../core/errors.js';
import { sumOf } from '../core/sum.js';
import { checkWindow } from '../ops/linear/window.js';
import { isClassTable, isWorthABudget, keepsImageSize, Structure, type Treatment } from './layer-rules.js';
import { applySelection, type LayerSetting, type Selection } from './selection.js';

/** What an architecture says of one of its layers. One with no treatment is quantized only if it is included. */
export type KnownLayer = Pick<FloatWeights, 'transposed' | 'window'> & { treatment?: Treatment };

export interface PlannedLayer<Stored extends TensorInfo> extends FloatWeights<Stored>, LayerSetting {
  name: string;
  /** It is outside the blocks, and is there only for a budget to take. */
  isOptional: boolean;
}

export interface Plan<Stored extends TensorInfo> {
  layers: PlannedLayer<Stored>[];
  kept: Stored[];
  /** The share of all parameters that are weights of the layers. */
  coverage: number;
  warnings: string[];
}

type Candidate<Stored extends TensorInfo> = FloatWeights<Stored> & { name: string; treatment?: Treatment };

/** Norms, biases and small tables stay under this share of the blocks' parameters. */
const USUAL_FLOAT_SHARE = 0.03;
const STACKED_EXPERTS = /(^|[._])(experts|switch_mlp|moe)\.([^.]+\.)?[^.]+$/;
const CONV1D = /(^|\.)h\.\d+\.\w+\.(c_attn|q_attn|c_fc|c_proj)$/;

/**
 * GPT-2 stores its Conv1D weights transposed, while nanoGPT and StarCoder use the same names for plain
 * layers. c_attn and c_fc widen their input, so their shapes tell the two apart.
 */
export function usesConv1d(tensors: ReadonlyMap<string, TensorInfo>): boolean {
  return ![...tensors.values()].some(
    ({ name, shape }) =>
      /(^|\.)(c_attn|c_fc)\.weight$/.test(name) && shape.length === 2 && (shape[0] as number) > (shape[1] as number),
  );
}

/**
 * Experts lie as [experts, outputs, inputs], or in Llama 4, gpt-oss and Qwen3-VL as [experts, inputs, outputs]. The fused
 * gate and up projection has twice as many outputs as the down projection has inputs, which tells the two apart.
 */
function expertsAreTransposed(tensors: ReadonlyMap<string, TensorInfo>, { name }: TensorInfo): boolean {
  const shapeOf = (layer: string): readonly number[] =>
    tensors.get(name.replace(/\w+(?=(\.weight)?$)(?<!weight)/, layer))?.shape ?? [];
  const [, rows, columns] = shapeOf('gate_up_proj');
  const [, downRows = NaN, downColumns] = shapeOf('down_proj');
  return columns === 2 * downRows && rows === downColumns;
}

/** The layers that a tensor could be, told by its name and shape. */
function candidatesOf<Stored extends TensorInfo>(
  tensors: ReadonlyMap<string, Stored>,
  weight: Stored,
  structure: Structure,
  conv1d: boolean,
): Candidate<Stored>[] {
  const { name, ...companions } = companionsOf(tensors, weight);
  const { shape } = weight;
  const layer = { name, weight, ...companions, transposed: false };
  if (shape.length === 3 && STACKED_EXPERTS.test(name) && !/conv/.test(name)) {
    const transposed = expertsAreTransposed(tensors, weight);
    // Each gets the name that it has in a file which keeps its experts apart.
    return Array.from({ length: shape[0] as number }, (_, expert) => {
      const own = name.replace(/[^.]+$/, (last) => `${expert}.${last}`);
      return { ...layer, name: own, expert, transposed, treatment: structure.treatmentOf(own, shape.slice(1)) };
    });
  }
  const isWeight = name !== weight.name;
  if (shape.length < 2 || name.endsWith('_bias') || (shape.length > 2 && !isWeight)) return [];
  // A table such as scale_shift_table is a matrix too, but no layer's weight.
  const treatment = isWeight ? structure.treatmentOf(name, featuresOf(layer)) : undefined;
  if (shape.length === 2) {
    const hasColumnBias = shape[0] !== shape[1] && companions.bias?.shape.join() === `${shape[1]}`;
    return [
      {
        ...layer,
        treatment,
        transposed: (conv1d && CONV1D.test(name)) || hasColumnBias || (treatment === 'embedding' && isClassTable(name)),
      },
    ];
  }
  // A transposed convolution has its inputs first, and its bias gives it away.
  if (companions.bias && companions.bias.shape.join() !== `${shape[0]}`) return [];
  // A file holds no strides or padding. Where the name does not tell them, the layer takes patches, which need neither.
  const [height = 0, width = 0] = shape.slice(2);
  const isKnown = shape.length === 4 && keepsImageSize(name) && height === width && height % 2 === 1;
  return [
    { ...layer, treatment, window: isKnown ? checkWindow([height, width], { padding: height >> 1 }) : undefined },
  ];
}

/** Undefined unless more of the blocks stay in float than the user or their nature accounts for. */
function floatBlocksWarning(inBlocks: readonly TensorInfo[], left: readonly TensorInfo[]): string | undefined {
  const sizeOf = ({ shape }: TensorInfo): number => elementCount(shape);
  const share = sumOf(left, sizeOf) / sumOf(inBlocks, sizeOf);
  if (!(share > USUAL_FLOAT_SHARE)) return undefined;
  const largest = left.toSorted((a, b) => sizeOf(b) - sizeOf(a)).slice(0, 3);
  const names = largest.map(({ name, shape }) => `${show(name)} ${show(shape)}`).join(', ');
  return `${(100 * share).toFixed(0)}% of the parameters in the model's blocks stay in float. The largest are ${names}; --include adds layers`;
}

/** The layers of an architecture are `known`. Without one, they are told by their names and shapes. */
export function planModel<Stored extends TensorInfo>(
  tensors: ReadonlyMap<string, Stored>,
  selection: Selection,
  known: ReadonlyMap<string, KnownLayer> = new Map(),
  takesAll = false,
): Plan<Stored> {
  const structure = new Structure(tensors.keys());
  const conv1d = usesConv1d(tensors);
  // A pattern such as "*" must not take masks, position ids or an FP8 layer's scales for weights.
  const parameters = [...tensors.values()].filter(
    (tensor) => tensor.bytes > 0 && /^B?F/.test(tensor.dtype) && !isScale(tensors, tensor),
  );
  const candidates = parameters.flatMap((weight): Candidate<Stored>[] => {
    const companions = companionsOf(tensors, weight);
    const own = known.get(companions.name);
    if (own === undefined) return candidatesOf(tensors, weight, structure, conv1d);
    const { treatment, transposed, window } = own;
    return weight.shape.length === 2 || window ? [{ weight, ...companions, treatment, transposed, window }] : [];
  });
  // A lone * means every matrix. A convolution that the rules leave alone must be named.
  const unasked = candidates.filter(
    ({ name, weight, treatment }) => weight.shape.length > 2 && !treatment && !known.has(name),
  );
  const { settingOf, isExcluded, warnings } = applySelection(
    new Map(candidates.map(({ name, weight }) => [name, weight.name])),
    selection,
    new Set(unasked.map(({ name }) => name)),
  );

  // A stack of experts is one tensor, so it stays whole unless all of them are chosen.
  const partlyLeft = new Set(
    candidates.filter(({ name, treatment }) => !settingOf(name, treatment)).map(({ weight }) => weight),
  );
  const layers = candidates.flatMap((candidate): PlannedLayer<Stored>[] => {
    const { name, weight, treatment } = candidate;
    const setting = settingOf(name, treatment);
    if (setting) return partlyLeft.has(weight) ? [] : [{ ...candidate, ...setting, isOptional: false }];
    const isOutside =
      known.size > 0 ? known.has(name) : weight.name.endsWith('.weight') && !structure.isInBlock(weight.name);
    const isOptional = takesAll && isOutside && !isExcluded(name) && isWorthABudget(weight.shape);
    return isOptional ? [{ ...candidate, treatment: 'embedding', isOptional }] : [];
  });
  const inLayers = new Set(layers.flatMap(({ weight, bias, scale }) => [weight, bias, scale]));
  const onPurpose = new Set(
    candidates.filter(({ name }) => isExcluded(name) || structure.isLeftOnPurpose(name)).map(({ weight }) => weight),
  );
  const inBlocks = parameters.filter(({ name }) => structure.isInBlock(name) && !/\.(masked_)?bias$/.test(name));
  const warning = floatBlocksWarning(
    inBlocks,
    inBlocks.filter((tensor) => tensor.shape.length > 1 && !inLayers.has(tensor) && !onPurpose.has(tensor)),
  );
  return {
    layers: layers.sort(byName),
    kept: [...tensors.values()].filter((tensor) => !inLayers.has(tensor)).sort(byName),
    coverage: sumOf(layers, (layer) => elementCount(featuresOf(layer))) / (parameterCount(tensors) || 1),
    warnings: warning ? [...warnings, warning] : warnings,
  };
}

/** The same plan with each layer's own setting. One that has none stays in float. */
export function withSettings<Stored extends TensorInfo>(
  plan: Plan<Stored>,
  settings: ReadonlyMap<string, LayerSetting | undefined>,
): Plan<Stored> {
  const weightsOf = (layers: readonly PlannedLayer<Stored>[]): number =>
    sumOf(layers, (layer) => elementCount(featuresOf(layer)));
  const layers = plan.layers.flatMap((layer) => {
    const setting = settings.get(layer.name);
    return setting ? [{ ...layer, activationBits: undefined, ...setting }] : [];
  });
  const left = plan.layers
    .filter(({ name }) => !settings.get(name))
    .flatMap(({ weight, bias, scale }) => [weight, bias, scale]);
  return {
    ...plan,
    layers,
    kept: [...plan.kept, ...left.filter((tensor) => tensor !== undefined)].sort(byName),
    coverage: (plan.coverage * weightsOf(layers)) / weightsOf(plan.layers),
  };
}

/** The causal masks that GPT-2's files store as a bias, and that no reader needs. */
export function isMask({ name, shape }: TensorInfo): boolean {
  return name.endsWith('.attn.bias') && shape.length === 4;
}

/** Scales, index tables and masks are not parameters. */
export function parameterCount(tensors: ReadonlyMap<string, TensorInfo>): number {
  const counts = (tensor: TensorInfo): boolean =>
    /^B?F/.test(tensor.dtype) && !isScale(tensors, tensor) && !isMask(tensor);
  return sumOf([...tensors.values()].filter(counts), ({ shape }) => elementCount(shape));
}
