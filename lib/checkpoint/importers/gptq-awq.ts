/** GPTQ as AutoGPTQ, GPTQModel and AutoRound store it, and AWQ in the layout of AutoAWQ's GEMM kernel. */
import type { Description, Features, StoredTensor } from '../../core/description.js';
import { corrupt, show, unsupported } from '../../core/errors.js';
import { matchesFromStart } from '../names.js';
import type { SourceModel } from '../sources/source-model.js';
import { channelOrder, codeAt, holdsForAll, packCodes, packWords } from './code-rows.js';
import { checkSettings, type Grid, namesGptq, type Settings } from './gptq-settings.js';
import {
  checkStored,
  type ForeignLayer,
  type Importer,
  readAs,
  readSettings,
  rearrange,
  weightOnly,
} from './importer.js';

/** Where in an AWQ word each of eight rows is. */
const AWQ_SHIFTS = [0, 16, 4, 20, 8, 24, 12, 28];

interface Groups extends Features {
  groups: number;
  groupSize: number;
  /** Whether the settings allow zero points off the middle. */
  mayBeAsymmetric: boolean;
}

function groupsOf(layer: ForeignLayer, inFeatures: number, bits: number, settings: Settings): Groups {
  const [groups, outFeatures] = layer.sides('scales');
  const sizeOf = ({ groupSize }: Grid): number =>
    ((groupSize === -1 ? inFeatures : groupSize) ?? inFeatures / groups) as number;
  const rule = settings.grids.find(({ pattern }) => pattern !== undefined && matchesFromStart(pattern, layer.name));
  const fitting = (rule ? [rule] : settings.grids).filter(
    (grid) =>
      (grid.bits ?? bits) === bits && Number.isInteger(sizeOf(grid)) && Math.ceil(inFeatures / sizeOf(grid)) === groups,
  );
  const sizes = new Set(fitting.map((grid) => Math.min(sizeOf(grid), inFeatures)));
  const [groupSize] = sizes;
  if (groupSize === undefined || sizes.size > 1) {
    if (rule) throw unsupported(`the rule ${show(rule.pattern)} in dynamic, which the layer's tensors do not follow,`);
    const own = settings.grids[0] as Grid;
    throw corrupt(
      `its tensors hold ${bits} bits and ${groups} groups of ${inFeatures} inputs, but the settings give ${show(own.bits)} bits and groups of ${show(own.groupSize)}`,
    );
  }
  return {
    inFeatures,
    outFeatures,
    groups,
    groupSize,
    mayBeAsymmetric: fitting.some(({ isSymmetric }) => isSymmetric === false),
  };
}

async function describe(
  method: string,
  layer: ForeignLayer,
  { groups, groupSize, mayBeAsymmetric: _, ...features }: Groups,
  bits: number,
  tensors: Record<string, StoredTensor>,
  zeroOf: (row: number, group: number) => number,
): Promise<Description> {
  const rows = features.outFeatures;
  const scales = rearrange(
    await layer.floats(layer.get('scales'), [groups, rows]),
    [rows, groups],
    (row, group) => group * rows + row,
  );
  const zeros = Uint8Array.from({ length: rows * groups }, (_, index) =>
    zeroOf(Math.floor(index / groups), index % groups),
  );
  const symmetric = zeros.every((zero) => zero === 2 ** (bits - 1));
  return {
    attributes: {
      ...weightOnly(method, features, bits, groupSize),
      ...(layer.options.activationBits === 8 && { activationFormat: 'int', activationBits: 8 }),
    },
    tensors: {
      ...tensors,
      scales,
      ...(!symmetric && { zeros: { dtype: 'u8', shape: [rows, groups], data: zeros } }),
      ...(await layer.bias(rows)),
    },
  };
}

/** Gives the zero point of a row and group. */
function gptqZeros(
  words: Uint32Array,
  shape: Groups,
  bits: number,
  { zeros }: Settings,
): (row: number, group: number) => number {
  const bytes = new Uint8Array(words.buffer, words.byteOffset, words.byteLength);
  const storedAt = (row: number, group: number): number =>
    codeAt(bytes, (group * bytes.length) / shape.groups, row, bits);
  // A symmetric grid has its zero point in the middle. Files of either format are found under the other's label.
  const middle = 2 ** (bits - 1);
  const isAll = (value: number): boolean =>
    holdsForAll(
      shape.outFeatures * shape.groups,
      (index) => storedAt(index % shape.outFeatures, Math.floor(index / shape.outFeatures)) === value,
    );
  if (!shape.mayBeAsymmetric && (isAll(middle) || isAll(middle - 1))) return () => middle;
  // Three bits cross words, and there GPTQModel too works on each zero point alone.
  if (zeros !== 'less-one-by-word' || bits === 3)
    return (row, group) => (storedAt(row, group) + (zeros === 'plain' ? 0 : 1)) % 2 ** bits;
  const ones = 0xffffffff / (2 ** bits - 1);
  for (const [index, word] of words.entries()) words[index] = word + ones;
  return storedAt;
}

/** Each column of qweight is one row's bit stream, and each row of qzeros is one group's. */
async function convertGptq(layer: ForeignLayer, settings: Settings): Promise<Description> {
  const [wordsPerRow, rows] = layer.sides('qweight');
  const [groupCount, zeroWords] = layer.sides('qzeros');
  const bits = (32 * zeroWords) / rows;
  if (![2, 3, 4, 8].includes(bits) || (32 * wordsPerRow) % bits !== 0) {
    throw corrupt(
      `tensors qweight [${wordsPerRow}, ${rows}] and qzeros [${groupCount}, ${zeroWords}] fit no width of 2, 3, 4 or 8 bits`,
    );
  }
  const shape = groupsOf(layer, (32 * wordsPerRow) / bits, bits, settings);
  const words = await readAs('u32', checkStored(layer.get('qweight'), ['I32'], [wordsPerRow, shape.outFeatures]));
  const zeros = await readAs('u32', checkStored(layer.get('qzeros'), ['I32'], [shape.groups, zeroWords]));
  const indices = layer.find('g_idx');
  const order =
    indices &&
    channelOrder(await readAs('u32', checkStored(indices, ['I32'], [shape.inFeatures])), shape.groupSize, indices.name);
  const { signal } = layer.options;
  const rowBytes = 4 * wordsPerRow;
  const stored = await packWords(rows, rowBytes, signal, (row, index) => words[index * rows + row] as number);
  const stream = stored.data as Uint8Array;
  const tensors: Record<string, StoredTensor> = order
    ? {
        order,
        codes: await packCodes(shape, bits, signal, (row, channel) =>
          codeAt(stream, row * rowBytes, order.data[channel] as number, bits),
        ),
      }
    : { codes: stored };
  return describe('gptq', layer, shape, bits, tensors, gptqZeros(zeros, shape, bits, settings));
}

/** A word of qweight or qzeros holds eight rows of one channel or group. */
async function convertAwq(layer: ForeignLayer, settings: Settings): Promise<Description> {
  const shape = groupsOf(layer, layer.sides('qweight')[0], 4, settings);
  const across = shape.outFeatures / 8;
  const words = await readAs('u32', checkStored(layer.get('qweight'), ['I32'], [shape.inFeatures, across]));
  const stored = settings.grids.every(({ isSymmetric }) => isSymmetric) ? layer.find('qzeros') : layer.get('qzeros');
  const zeros = stored && (await readAs('u32', checkStored(stored, ['I32'], [shape.groups, across])));
  const reader =
    (source: Uint32Array) =>
    (row: number, index: number): number =>
      ((source[index * across + (row >> 3)] as number) >>> (AWQ_SHIFTS[row & 7] as number)) & 15;
  const codes = await packCodes(shape, 4, layer.options.signal, reader(words));
  return describe('awq', layer, shape, 4, { codes }, zeros ? reader(zeros) : () => 8);
}

/** Without settings, the shapes tell the two apart: only GPTQ's qweight has a column for each output. */
export async function gptqOrAwq(model: SourceModel, first: ForeignLayer): Promise<Importer> {
  const stored = (await readSettings(model, ['quantize_config.json', 'quant_config.json'])) ?? {};
  const isGptq = namesGptq(stored) ?? first.sides('qweight')[1] === first.sides('scales')[1];
  const settings = checkSettings(stored, isGptq);
  return {
    format: isGptq ? 'gptq' : 'awq',
    takesActivationBits: true,
    recognise(layer) {
      if (!layer.find('qweight')) return undefined;
      layer.refuseOthers(['qweight', 'qzeros', 'scales', 'bias', ...(isGptq ? ['g_idx'] : [])]);
      return () => (isGptq ? convertGptq : convertAwq)(layer, settings);
    },
  };
}
