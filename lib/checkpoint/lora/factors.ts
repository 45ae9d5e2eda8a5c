/** Reads a module's change, in whichever form it is stored, as two factors and a bias. */
import type { Features } from '../../core/description.js';
import { DqError, show } from '../../core/errors.js';
import { checkFinite, floatsOf, Tensor } from '../../core/tensor.js';
import { checkFactors, type Update } from '../../layers/lora.js';
import type { SourceTensor } from '../sources/source-model.js';
import { readFloatTensor } from '../sources/weight-reader.js';
import type { LoraModule } from './modules.js';
import type { ModuleSettings } from './settings.js';

type Sides = [rows: number, columns: number];

/** A matrix as `up` times `down`. */
interface Product {
  up: Tensor;
  down: Tensor;
}

/** A 1 by 1 convolution is a matrix too. Undefined for anything else. */
function sidesOf(tensor: SourceTensor | undefined): Sides | undefined {
  const [rows, columns, ...rest] = tensor?.shape ?? [];
  return rows && columns && rest.every((extent) => extent === 1) ? [rows, columns] : undefined;
}

function productSides(whole?: SourceTensor, up?: SourceTensor, down?: SourceTensor): Sides | undefined {
  const rows = sidesOf(whole ?? up)?.[0];
  const columns = sidesOf(whole ?? down)?.[1];
  return rows && columns ? [rows, columns] : undefined;
}

/** Undefined if the module is not a linear layer's. A change of the bias alone does not tell the inputs, and has 0. */
export function featuresOf({ tensors }: LoraModule): Features | undefined {
  const { down, up, weightDiff, biasDiff, w1, w1Up, w1Down, w2, w2Up, w2Down } = tensors;
  if (w1 ?? w1Up) {
    const outer = productSides(w1, w1Up, w1Down);
    const inner = productSides(w2, w2Up, w2Down);
    return outer && inner && { outFeatures: outer[0] * inner[0], inFeatures: outer[1] * inner[1] };
  }
  const sides = (weightDiff ?? up) ? productSides(weightDiff, up, down) : [biasDiff?.shape[0] ?? 0, 0];
  return sides && { outFeatures: sides[0] as number, inFeatures: sides[1] as number };
}

async function readMatrix(tensor: SourceTensor | undefined): Promise<Tensor> {
  const { data, dtype } = await readFloatTensor(tensor as SourceTensor);
  return Tensor.from(data, sidesOf(tensor), dtype);
}

/** A whole matrix gets the identity for its other factor, on its shorter side. */
async function readProduct(whole?: SourceTensor, up?: SourceTensor, down?: SourceTensor): Promise<Product> {
  if (whole === undefined) return { up: await readMatrix(up), down: await readMatrix(down) };
  const matrix = await readMatrix(whole);
  const side = Math.min(...matrix.shape);
  const identity = Tensor.zeros([side, side]);
  for (let index = 0; index < side; index++) identity.data[index * (side + 1)] = 1;
  return side === matrix.shape[1] ? { up: matrix, down: identity } : { up: identity, down: matrix };
}

function kronecker(outer: Tensor, inner: Tensor): Tensor {
  const [outerRows = 0, outerColumns = 0] = outer.shape;
  const [rows = 0, columns = 0] = inner.shape;
  const result = Tensor.zeros([outerRows * rows, outerColumns * columns]);
  const values = floatsOf(inner);
  for (const [index, factor] of floatsOf(outer).entries()) {
    const corner = (Math.floor(index / outerColumns) * rows * outerColumns + (index % outerColumns)) * columns;
    for (let row = 0; factor !== 0 && row < rows; row++) {
      for (let column = 0; column < columns; column++)
        result.data[corner + row * outerColumns * columns + column] =
          factor * (values[row * columns + column] as number);
    }
  }
  return result;
}

async function readAlpha(tensor: SourceTensor): Promise<number> {
  if (tensor.shape.some((extent) => extent !== 1))
    throw new DqError('DQ_SHAPE_MISMATCH', `tensor ${show(tensor.name)} must hold one number`);
  if (tensor.dtype !== 'I64' && tensor.dtype !== 'I32') return floatsOf(await readFloatTensor(tensor))[0] as number;
  const bytes = Buffer.alloc(tensor.bytes);
  await tensor.file.read(tensor, bytes);
  return bytes.readInt32LE();
}

/** alpha / rank. It is 1 for what has no rank, as in LyCORIS, where two whole factors leave alpha unused. */
async function strengthOf({ tensors }: LoraModule, settings: ModuleSettings): Promise<number> {
  const rank = settings.rank ?? (tensors.down ?? tensors.w2Down ?? tensors.w1Down)?.shape[0];
  if (rank === undefined) return 1;
  if (tensors.alpha) return (await readAlpha(tensors.alpha)) / rank;
  return (settings.alpha ?? rank) / (settings.isRankStabilized ? Math.sqrt(rank) : rank);
}

async function readWeightChange({ tensors }: LoraModule): Promise<Product> {
  const { down, up, weightDiff, w1, w1Up, w1Down, w2, w2Up, w2Down } = tensors;
  if ((w1 ?? w1Up) === undefined) return readProduct(weightDiff, up, down);
  // A Kronecker product of products is the product of the Kronecker products.
  const outer = await readProduct(w1, w1Up, w1Down);
  const inner = await readProduct(w2, w2Up, w2Down);
  return { up: kronecker(outer.up, inner.up), down: kronecker(outer.down, inner.down) };
}

async function readBiasChange(
  { tensors }: LoraModule,
  rows: number,
  strength: number,
): Promise<Float32Array | undefined> {
  let sum: Float32Array | undefined;
  for (const [tensor, factor] of [
    [tensors.upBias, strength],
    [tensors.biasDiff, 1],
  ] as const) {
    if (tensor === undefined) continue;
    if (tensor.shape.join() !== `${rows}`)
      throw new DqError(
        'DQ_SHAPE_MISMATCH',
        `tensor ${show(tensor.name)} has shape ${show(tensor.shape)}, expected [${rows}]`,
      );
    sum = floatsOf(await readFloatTensor(tensor)).map((value, row) => factor * value + (sum?.[row] ?? 0));
  }
  return sum && checkFinite('the bias', sum);
}

export async function readChange(
  module: LoraModule,
  features: Features,
  settings: ModuleSettings,
): Promise<Omit<Update, 'layer'>> {
  const strength = await strengthOf(module, settings);
  if (!Number.isFinite(strength)) throw new DqError('DQ_NON_FINITE', `alpha / rank is ${strength}`);
  const { down, up } =
    features.inFeatures === 0
      ? { down: Tensor.zeros([0, 0]), up: Tensor.zeros([features.outFeatures, 0]) }
      : checkFactors(await readWeightChange(module), features);
  return { down, up, strength, bias: await readBiasChange(module, features.outFeatures, strength) };
}
