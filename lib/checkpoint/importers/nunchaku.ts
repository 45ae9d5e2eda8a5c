/** Nunchaku's SVDQuant layers in INT4 and NVFP4, and its W4A16 layers. */
import {
  type Attributes,
  branchOf,
  type Description,
  type Features,
  NO_BRANCH,
  type StoredTensor,
  vector,
} from '../../core/description.js';
import { roundUp } from '../../core/dtype.js';
import { corrupt, DqError, show } from '../../core/errors.js';
import { floatsOf } from '../../core/tensor.js';
import { reorderOutputs } from '../../layers/fold-order.js';
import { GELU_SHIFT } from '../../methods/uniform.js';
import { parseJson } from '../containers/json.js';
import { compilePattern } from '../names.js';
import type { SourceModel } from '../sources/source-model.js';
import { codeAt, holdsForAll, packCodes, packWords, withoutPadding } from './code-rows.js';
import {
  checkFields,
  checkStored,
  type ForeignLayer,
  type Importer,
  type KnownFields,
  readAs,
  readSettings,
  rearrange,
  weightOnly,
} from './importer.js';
import {
  awqNibble,
  downIndex,
  fp4ScaleIndex,
  int4ScaleIndex,
  upIndex,
  vectorIndex,
  weightWord,
} from './nunchaku-layout.js';

const PADDING = 128;
const SMOOTH = ['smooth_factor', 'smooth'];
const DOWN = ['proj_down', 'lora_down'];
const UP = ['proj_up', 'lora_up'];
/** The original smoothing factors are not used in inference. */
const W4A4_ROLES = ['qweight', 'wscales', 'bias', 'smooth_factor_orig', 'smooth_orig', ...SMOOTH, ...DOWN, ...UP];

const FIELDS: KnownFields = { method: ['svdquant'], rank: null, skip_refiners: null, weight: null, activation: null };
const OPERAND_FIELDS: KnownFields = {
  dtype: ['int4', 'fp4_e2m1_all'],
  group_size: [64, 16],
  scale_dtype: ['fp8_e4m3_nan', [null, 'fp8_e4m3_nan']],
};

/** FLUX's and Qwen-Image's layers after a GELU. SDXL has the same names inside `attentions`, but gated. */
const AFTER_GELU =
  /^(?!.*attentions\.).*transformer_blocks\.\d+\.(mlp(_context)?_fc2|(ff|ff_context|img_mlp|txt_mlp)\.net\.2)$/s;
/** Modulation layers, by how many parts their output has. */
const MODULATIONS = [
  [6, /(^|\.)(norm1(_context)?\.linear|(img|txt)_mod\.1)$/],
  [3, /(^|\.)norm\.linear$/],
] as const;

function followsGelu({ name, options: { unsignedLayers } }: ForeignLayer): boolean {
  return unsignedLayers ? unsignedLayers.some((pattern) => compilePattern(pattern).test(name)) : AFTER_GELU.test(name);
}

function checkMultiple(what: string, size: number, multiple: number): number {
  if (size % multiple !== 0) throw corrupt(`it stores ${size} ${what}, which is no multiple of ${multiple}`);
  return size;
}

/** The file's tensors as they are stored. */
interface Stored {
  rows: number;
  inputs: number;
  rank: number;
  fp4: boolean;
  words: Uint32Array;
  scales: Omit<StoredTensor, 'shape'>;
  smooth?: StoredTensor;
  down?: StoredTensor;
  up?: StoredTensor;
}

async function readStored(layer: ForeignLayer): Promise<Stored> {
  const [rows, bytes] = layer.sides('qweight');
  const inputs = checkMultiple('inputs', 2 * bytes, PADDING);
  checkMultiple('outputs', rows, PADDING);
  const [wscales, smooth] = [layer.get('wscales'), layer.find(...SMOOTH)];
  const fp4 = wscales.dtype === 'F8_E4M3';
  const rank = checkMultiple('ranks', (layer.find(...DOWN) ?? layer.find(...UP))?.shape[1] ?? 0, 16);
  return {
    rows,
    inputs,
    rank,
    fp4,
    words: await readAs('u32', checkStored(layer.get('qweight'), ['I8'], [rows, bytes])),
    scales: fp4
      ? { dtype: 'f8_e4m3', data: await readAs('u8', checkStored(wscales, ['F8_E4M3'], [inputs / 16, rows])) }
      : await layer.floats(wscales, [inputs / 64, rows]),
    smooth: smooth && (await layer.floats(smooth, [inputs])),
    ...(rank > 0 && {
      down: await layer.floats(layer.get(...DOWN), [inputs, rank]),
      up: await layer.floats(layer.get(...UP), [rows, rank]),
    }),
  };
}

/** The file does not give the sizes before padding. Padding has codes and factors of 0, and scales and smoothing of 1. */
function trueFeatures(
  layer: ForeignLayer,
  { rows, inputs, rank, fp4, words, scales, smooth, down, up }: Stored,
): Features {
  const given = layer.givenFeatures;
  if (given && (roundUp(given.outFeatures, PADDING) !== rows || roundUp(given.inFeatures, PADDING) !== inputs)) {
    throw new DqError('DQ_SHAPE_MISMATCH', `the shape given for it does not pad to the stored [${rows}, ${inputs}]`);
  }
  const isOne = ({ dtype, data }: Omit<StoredTensor, 'shape'>, index: number): boolean =>
    dtype === 'f8_e4m3'
      ? data[index] === 0x38
      : floatsOf({ dtype, shape: [1], data: data.subarray(index, index + 1) })[0] === 1;
  const isPaddingRow = (row: number): boolean =>
    isOne(scales, (fp4 ? fp4ScaleIndex : int4ScaleIndex)(row, 0, inputs)) &&
    holdsForAll(inputs / 8, (word) => words[weightWord(row, word, inputs)] === 0) &&
    holdsForAll(rank, (index) => up?.data[upIndex(row, index, rank)] === 0);
  const isPaddingChannel = (channel: number): boolean =>
    (!smooth || isOne(smooth, vectorIndex(channel))) &&
    holdsForAll(
      rows,
      (row) => (((words[weightWord(row, channel >> 3, inputs)] as number) >>> (4 * (channel & 7))) & 15) === 0,
    ) &&
    holdsForAll(rank, (index) => down?.data[downIndex(index, channel, rank)] === 0);
  return (
    given ?? {
      inFeatures: withoutPadding(inputs, PADDING, isPaddingChannel),
      outFeatures: withoutPadding(rows, PADDING, isPaddingRow),
    }
  );
}

/** NVFP4's tensor scale times its row scales. */
async function readRowScales(layer: ForeignLayer, rows: number, outFeatures: number): Promise<StoredTensor> {
  const [whole, byRow] = [layer.find('wtscale'), layer.find('wcscales')];
  const [factor = 1] = whole
    ? floatsOf(
        await layer.floats(
          whole,
          whole.shape.map(() => 1),
        ),
      )
    : [];
  const scales = byRow
    ? floatsOf(rearrange(await layer.floats(byRow, [rows]), [outFeatures], vectorIndex))
    : Float32Array.of(1);
  return vector(
    'f32',
    scales.map((scale) => scale * factor),
  );
}

async function convertW4A4(layer: ForeignLayer): Promise<Description> {
  const stored = await readStored(layer);
  const { rows, inputs, rank, fp4, words, smooth, down, up } = stored;
  const { inFeatures, outFeatures } = trueFeatures(layer, stored);
  const groupSize = fp4 ? 16 : 64;
  const { bias } = await layer.bias(rows);
  const branch =
    down && up
      ? branchOf(
          rearrange(down, [rank, inFeatures], (index, channel) => downIndex(index, channel, rank)),
          rearrange(up, [outFeatures, rank], (row, index) => upIndex(row, index, rank)),
        )
      : NO_BRANCH;
  // Flipping the top bit takes a two's complement code to one that counts from -8.
  const flip = fp4 ? 0 : 0x88888888;
  const integers: Partial<Attributes> = followsGelu(layer)
    ? { activationFormat: 'int-unsigned', shift: GELU_SHIFT }
    : {};
  return {
    attributes: {
      method: 'svdquant',
      inFeatures,
      outFeatures,
      weightBits: 4,
      groupSize: fp4 || groupSize < inFeatures ? groupSize : 0,
      rotation: 'none',
      width: inFeatures,
      activationFormat: 'int',
      activationBits: 4,
      ...(fp4 ? { weightFormat: 'fp4', activationFormat: 'nvfp4' } : integers),
      ...branch.attributes,
    },
    tensors: {
      codes: await packWords(
        outFeatures,
        Math.ceil(inFeatures / 2),
        layer.options.signal,
        (row, word) => (words[weightWord(row, word, inputs)] as number) ^ flip,
      ),
      scales: rearrange(stored.scales, [outFeatures, Math.ceil(inFeatures / groupSize)], (row, group) =>
        (fp4 ? fp4ScaleIndex : int4ScaleIndex)(row, group, inputs),
      ),
      ...((layer.find('wtscale') || layer.find('wcscales')) && {
        row_scales: await readRowScales(layer, rows, outFeatures),
      }),
      ...(smooth && { smooth: rearrange(smooth, [inFeatures], vectorIndex) }),
      ...(bias && { bias: rearrange(bias, [outFeatures], vectorIndex) }),
      ...branch.tensors,
    },
  };
}

/** Nunchaku interleaves a modulation layer's parts and adds 1 to its scales. The model's own layer does neither. */
function restoreModulation(description: Description, parts: number): Description {
  const rows = checkMultiple('outputs', description.attributes.outFeatures, parts);
  const width = rows / parts;
  const restored = reorderOutputs(
    description,
    Array.from({ length: rows }, (_, row) => parts * (row % width) + Math.floor(row / width)),
  );
  const bias = restored.tensors.bias ? floatsOf(restored.tensors.bias) : new Float32Array(rows);
  const plain = bias.map((value, row) => ([1, parts - 2].includes(Math.floor(row / width)) ? value - 1 : value));
  return { attributes: restored.attributes, tensors: { ...restored.tensors, bias: vector('f32', plain) } };
}

/** The text encoder's layers have other names and wider groups than the modulation layers. */
async function convertW4A16(layer: ForeignLayer): Promise<Description> {
  const encoder = layer.find('scaled_zeros') !== undefined;
  const [scaleRole, offsetRole, groupSize] = encoder
    ? (['scales', 'scaled_zeros', 128] as const)
    : (['wscales', 'wzeros', 64] as const);
  const [strips, columns] = layer.sides('qweight');
  const features = {
    inFeatures: checkMultiple('inputs', encoder ? columns : 2 * columns, groupSize),
    outFeatures: 4 * strips,
  };
  const { inFeatures, outFeatures } = features;
  const nibbles = await readAs('u8', checkStored(layer.get('qweight'), [encoder ? 'I16' : 'I32'], [strips, columns]));
  const groups = inFeatures / groupSize;
  const byGroup = async (role: string): Promise<StoredTensor> => {
    // There may be spare rows.
    const tensor = await layer.floats(layer.get(role), [Math.max(layer.sides(role)[0], groups), outFeatures]);
    return rearrange(tensor, [outFeatures, groups], (row, group) => group * outFeatures + row);
  };
  const description: Description = {
    attributes: weightOnly('awq', features, 4, groupSize),
    tensors: {
      codes: await packCodes(features, 4, layer.options.signal, (row, channel) =>
        codeAt(nibbles, 0, awqNibble(row, channel, inFeatures), 4),
      ),
      levels: vector(
        'i8',
        Int8Array.from({ length: 16 }, (_, code) => code),
      ),
      scales: await byGroup(scaleRole),
      offsets: await byGroup(offsetRole),
      ...(await layer.bias(outFeatures)),
    },
  };
  const [parts] = MODULATIONS.find(([, name]) => name.test(layer.name)) ?? [];
  return parts ? restoreModulation(description, parts) : description;
}

export async function nunchaku(model: SourceModel): Promise<Importer> {
  const text = model.files[0]?.metadata.get('quantization_config');
  const what = 'the quantization config';
  const settings = checkFields((text ? parseJson(text, what) : await readSettings(model, [])) ?? {}, FIELDS, what);
  for (const operand of ['weight', 'activation'])
    checkFields(settings[operand] ?? {}, OPERAND_FIELDS, `${show(operand)} in ${what}`);
  return {
    format: 'nunchaku',
    recognise(layer) {
      if (!layer.find('qweight')) return undefined;
      if (layer.find('wzeros', 'scaled_zeros')) {
        layer.refuseOthers([
          'qweight',
          'bias',
          ...(layer.find('wzeros') ? ['wscales', 'wzeros'] : ['scales', 'scaled_zeros']),
        ]);
        return () => convertW4A16(layer);
      }
      layer.refuseOthers([...W4A4_ROLES, 'wtscale', 'wcscales']);
      return () => convertW4A4(layer);
    },
  };
}
