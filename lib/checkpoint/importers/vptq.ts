/** VPTQ, as the package vptq loads it. */
import {
  type Branch,
  branchOf,
  type Description,
  indexVector,
  NO_BRANCH,
  type StoredTensor,
  vector,
} from '../../core/description.js';
import { corrupt, show } from '../../core/errors.js';
import { Tensor } from '../../core/tensor.js';
import { clampFactor } from '../../methods/channel-scales.js';
import { columnAttributes } from '../../methods/columns.js';
import { UNQUANTIZED } from '../../methods/method.js';
import type { SourceModel } from '../sources/source-model.js';
import { packCodes } from './code-rows.js';
import { checkStored, type ForeignLayer, type Importer, readAs } from './importer.js';
import { readVptqSettings, type VptqLayer } from './vptq-settings.js';

/** Whatever the label, the bits are an unsigned integer. */
const SIXTEEN_BITS = ['I16', 'U16', 'F16'];

function rolesOf({ shape, packed, permuted, biased, norm }: VptqLayer): string[] {
  return [
    ['indices', 'centroids.weight'],
    shape.residualBits ? ['res_centroids.weight', ...(packed ? [] : ['res_indices'])] : [],
    shape.outlierColumns ? ['outlier_centroids.weight', 'outlier_indices'] : [],
    permuted ? ['perm'] : [],
    biased ? ['bias'] : [],
    norm ? ['weight_scale', 'weight_bias'] : [],
  ].flat();
}

async function readIndices(
  layer: ForeignLayer,
  role: string,
  shape: readonly number[],
  bits: number,
): Promise<Uint16Array> {
  const tensor = checkStored(layer.get(role), SIXTEEN_BITS, shape);
  const indices = await readAs('u16', tensor);
  const bad = indices.findIndex((index) => index >> bits !== 0);
  if (bad < 0) return indices;
  throw corrupt(
    `tensor ${show(tensor.name)} holds ${indices[bad]} at index ${bad}, which is outside a codebook of ${2 ** bits}`,
  );
}

/** Theirs are [group][strip][column], and each row of ours runs through all groups. */
async function readCodes(
  layer: ForeignLayer,
  { shape, outFeatures, groupSize, packed }: VptqLayer,
): Promise<StoredTensor> {
  const { vectorLength, codeBits, residualBits = 0, columnGroups = 1 } = shape;
  const strips = Math.ceil(outFeatures / vectorLength);
  const bits = codeBits + residualBits;
  const pack = (fieldOf: (row: number, column: number) => number): Promise<StoredTensor> =>
    packCodes(
      { outFeatures: strips, inFeatures: columnGroups * groupSize },
      bits,
      layer.options.signal,
      (strip, column) => fieldOf(Math.floor(column / groupSize) * strips + strip, column % groupSize),
    );
  if (!packed) {
    const sides = [columnGroups, strips, groupSize];
    const main = await readIndices(layer, 'indices', sides, codeBits);
    const residual = residualBits > 0 ? await readIndices(layer, 'res_indices', sides, residualBits) : undefined;
    return pack(
      (row, column) =>
        (main[row * groupSize + column] as number) | ((residual?.[row * groupSize + column] ?? 0) << codeBits),
    );
  }
  const rowWords = Math.ceil((groupSize * bits) / 32);
  const words = await readAs(
    'u32',
    checkStored(layer.get('indices'), ['I32', 'U32'], [columnGroups, strips, rowWords]),
  );
  return pack((row, column) => {
    const [at, shift] = [row * rowWords + ((column * bits) >> 5), (column * bits) & 31];
    const field =
      ((words[at] as number) >>> shift) | (shift + bits > 32 ? (words[at + 1] as number) << (32 - shift) : 0);
    return field & (-1 >>> (32 - bits));
  });
}

async function readCodebooks(
  layer: ForeignLayer,
  role: string,
  groups: number,
  bits: number,
  length: number,
): Promise<Tensor> {
  const { dtype, data } = await layer.floats(layer.get(`${role}.weight`), [groups, 2 ** bits * length]);
  return Tensor.from(data, [groups, 2 ** bits, length], dtype);
}

async function readOrder(layer: ForeignLayer, inFeatures: number): Promise<StoredTensor> {
  const tensor = checkStored(layer.get('perm'), [...SIXTEEN_BITS, 'I64'], [inFeatures]);
  const sources =
    tensor.dtype === 'I64'
      ? Array.from(new BigUint64Array((await readAs('u8', tensor)).slice().buffer), Number)
      : [...(await readAs('u16', tensor))];
  if (new Set(sources.filter((source) => source < inFeatures)).size !== inFeatures)
    throw corrupt(`tensor ${show(tensor.name)} is no permutation of ${inFeatures} columns`);
  return indexVector(sources);
}

/**
 * Their norm leaves codewords between 0 and 1. Integer kernels would spend half their range on that mean, and multiply
 * the tokens' rounding errors by it, so it moves to the offsets. Returns it.
 */
function centre(books: Record<string, Tensor>): number {
  const entries = (books.codebooks as Tensor).toFloat32Array();
  const mean = entries.reduce((sum, value) => sum + value) / entries.length;
  for (const role of ['codebooks', 'outlier_codebooks']) {
    const book = books[role];
    if (book)
      books[role] = Tensor.from(
        book.toFloat32Array().map((value) => value - mean),
        book.shape,
        book.dtype === 'f16' ? 'f16' : 'f32',
      );
  }
  return mean;
}

/** A scale for each column is smoothing, and the offsets are a branch of rank 1. */
async function readNorm(
  layer: ForeignLayer,
  { inFeatures, outFeatures, norm }: VptqLayer,
  mean: number,
): Promise<Branch> {
  const ones = (rows: number, columns: number): Tensor =>
    Tensor.from(new Float32Array(rows * columns).fill(1), [rows, columns], 'bf16');
  if (norm === undefined) return { ...NO_BRANCH, tensors: { scales: ones(outFeatures, 1) } };
  const read = async (role: string): Promise<Float32Array> =>
    (await layer.floats(layer.get(role), [norm === 'rows' ? outFeatures : inFeatures])).toFloat32Array();
  const scales = await read('weight_scale');
  const offsets = (await read('weight_bias')).map((offset, index) => offset + mean * (scales[index] as number));
  const { attributes, tensors } =
    norm === 'rows'
      ? branchOf(ones(1, inFeatures), Tensor.from(offsets, [outFeatures, 1]))
      : branchOf(Tensor.from(offsets, [1, inFeatures]), ones(outFeatures, 1));
  if (norm === 'rows') return { attributes, tensors: { ...tensors, scales: Tensor.from(scales, [outFeatures, 1]) } };
  return {
    attributes,
    tensors: {
      ...tensors,
      scales: ones(outFeatures, 1),
      smooth: vector(
        'f32',
        scales.map((scale) => clampFactor(1 / scale)),
      ),
    },
  };
}

async function convert(layer: ForeignLayer, settings: VptqLayer): Promise<Description> {
  const { shape, inFeatures, outFeatures } = settings;
  const {
    vectorLength,
    codeBits,
    residualBits,
    columnGroups = 1,
    outlierColumns,
    outlierLength = 1,
    outlierBits = 0,
  } = shape;
  const { activationBits = UNQUANTIZED, signal } = layer.options;
  const tensors: Record<string, StoredTensor> = { codes: await readCodes(layer, settings) };
  const books: Record<string, Tensor> = {
    codebooks: await readCodebooks(layer, 'centroids', columnGroups, codeBits, vectorLength),
  };
  if (residualBits)
    books.residual_codebooks = await readCodebooks(layer, 'res_centroids', columnGroups, residualBits, vectorLength);
  if (outlierColumns) {
    const strips = Math.ceil(outFeatures / outlierLength);
    const indices = await readIndices(layer, 'outlier_indices', [1, strips, outlierColumns], outlierBits);
    tensors.outlier_codes = await packCodes(
      { outFeatures: strips, inFeatures: outlierColumns },
      outlierBits,
      signal,
      (strip, column) => indices[strip * outlierColumns + column] as number,
    );
    books.outlier_codebooks = await readCodebooks(layer, 'outlier_centroids', 1, outlierBits, outlierLength);
  }
  if (settings.permuted) tensors.order = await readOrder(layer, inFeatures);
  const norm = await readNorm(layer, settings, settings.norm && activationBits !== UNQUANTIZED ? centre(books) : 0);
  return {
    attributes: { ...columnAttributes('vptq', settings, shape, activationBits), ...norm.attributes },
    tensors: { ...tensors, ...books, ...norm.tensors, ...(await layer.bias(outFeatures)) },
  };
}

export async function vptq(model: SourceModel): Promise<Importer> {
  const settingsOf = await readVptqSettings(model);
  return {
    format: 'vptq',
    takesActivationBits: true,
    recognise(layer) {
      if (!layer.find('centroids.weight')) return undefined;
      const settings = settingsOf(layer.name);
      const roles = rolesOf(settings);
      layer.refuseOthers(roles);
      for (const role of roles) layer.get(role);
      return () => convert(layer, settings);
    },
  };
}
