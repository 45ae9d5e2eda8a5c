/** GPTQ as AutoGPTQ, GPTQModel and transformers store it, and AWQ as AutoAWQ stores it for its GEMM kernel. */
import { type Description, type Features, indexVector, type StoredTensor } from '../../core/description.js';
import { corrupt, show, unsupported } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import type { SourceModel } from '../sources/source-model.js';
import { codeAt, packCodes, packWords } from './code-rows.js';
import {
  anyValueOf,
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

/** The fields with no list say how the model was calibrated or should be run, and leave the tensors' meaning alone. */
const SHARED_FIELDS: KnownFields = {
  ...anyValueOf(`bits group_size modules_to_not_convert backend exllama_config tokenizer dataset damp_percent damp_auto_increment
    desc_act act_group_aware static_groups sym true_sequential meta lm_head model_name_or_path model_file_base_name model_seqlen
    block_name_to_quantize module_name_preceding_first_block modules_in_block_to_quantize batch_size pad_token_id max_input_length
    cache_block_outputs use_cuda_fp16 use_exllama disable_exllama`),
  pack_dtype: ['int32'],
  dynamic: [{}],
};
const GPTQ_FIELDS: KnownFields = {
  ...SHARED_FIELDS,
  quant_method: ['gptq'],
  format: ['gptq', 'gptq_v2'],
  checkpoint_format: ['gptq', 'gptq_v2'],
  is_marlin_format: [false],
  awq_gemm_checkpoint: [false],
};
const GEMM = ['gemm', 'GEMM'];
const AWQ_FIELDS: KnownFields = {
  ...SHARED_FIELDS,
  ...anyValueOf('w_bit q_group_size do_fuse fuse_max_seq_len modules_to_fuse'),
  quant_method: ['awq'],
  zero_point: [true],
  version: GEMM,
  format: GEMM,
  checkpoint_format: GEMM,
};

/** Where in an AWQ word each of eight rows is. */
const AWQ_SHIFTS = [0, 16, 4, 20, 8, 24, 12, 28];

interface Settings {
  bits: unknown;
  groupSize: unknown;
  /** GPTQ's first format stores each zero point less one. */
  zeroOffset: number;
}

interface Groups extends Features {
  groups: number;
  groupSize: number;
}

function groupsOf(layer: ForeignLayer, inFeatures: number, bits: number, settings: Settings): Groups {
  const [groups, outFeatures] = layer.sides('scales');
  const stated = settings.groupSize === -1 ? inFeatures : settings.groupSize;
  const groupSize = (stated ?? inFeatures / groups) as number;
  if (
    (settings.bits ?? bits) !== bits ||
    !Number.isInteger(groupSize) ||
    Math.ceil(inFeatures / groupSize) !== groups
  ) {
    throw corrupt(
      `its tensors hold ${bits} bits and ${groups} groups of ${inFeatures} inputs, but the settings give ${show(settings.bits)} bits and groups of ${show(settings.groupSize)}`,
    );
  }
  return { inFeatures, outFeatures, groups, groupSize };
}

async function describe(
  method: string,
  layer: ForeignLayer,
  { groups, groupSize, ...features }: Groups,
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
    attributes: weightOnly(method, features, bits, groupSize),
    tensors: {
      ...tensors,
      scales,
      ...(!symmetric && { zeros: { dtype: 'u8', shape: [rows, groups], data: zeros } }),
      ...(await layer.bias(rows)),
    },
  };
}

/** With activation order, a group's channels are scattered. Sorting them by group makes that our channel order. */
async function channelOrder(layer: ForeignLayer, { inFeatures, groupSize }: Groups): Promise<number[] | undefined> {
  const tensor = layer.find('g_idx');
  if (tensor === undefined) return undefined;
  const groupOf = await readAs('u32', checkStored(tensor, ['I32'], [inFeatures]));
  const order = Array.from(groupOf.keys()).sort((a, b) => (groupOf[a] as number) - (groupOf[b] as number));
  if (order.some((channel, index) => groupOf[channel] !== Math.floor(index / groupSize))) {
    throw unsupported(`tensor ${show(tensor.name)}, whose groups do not each have ${groupSize} channels,`);
  }
  return order.some((channel, index) => channel !== index) ? order : undefined;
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
  const zeros = await readAs('u8', checkStored(layer.get('qzeros'), ['I32'], [shape.groups, zeroWords]));
  const order = await channelOrder(layer, shape);
  const { signal } = layer.options;
  const rowBytes = 4 * wordsPerRow;
  const stored = await packWords(rows, rowBytes, signal, (row, index) => words[index * rows + row] as number);
  const stream = stored.data as Uint8Array;
  const tensors: Record<string, StoredTensor> = order
    ? {
        order: indexVector(order),
        codes: await packCodes(shape, bits, signal, (row, channel) =>
          codeAt(stream, row * rowBytes, order[channel] as number, bits),
        ),
      }
    : { codes: stored };
  return describe(
    'gptq',
    layer,
    shape,
    bits,
    tensors,
    (row, group) => (codeAt(zeros, 4 * zeroWords * group, row, bits) + settings.zeroOffset) % 2 ** bits,
  );
}

/** A word of qweight or qzeros holds eight rows of one channel or group. */
async function convertAwq(layer: ForeignLayer, settings: Settings): Promise<Description> {
  const shape = groupsOf(layer, layer.sides('qweight')[0], 4, settings);
  const across = shape.outFeatures / 8;
  const words = await readAs('u32', checkStored(layer.get('qweight'), ['I32'], [shape.inFeatures, across]));
  const zeros = await readAs('u32', checkStored(layer.get('qzeros'), ['I32'], [shape.groups, across]));
  const reader =
    (source: Uint32Array) =>
    (row: number, index: number): number =>
      ((source[index * across + (row >> 3)] as number) >>> (AWQ_SHIFTS[row & 7] as number)) & 15;
  const codes = await packCodes(shape, 4, layer.options.signal, reader(words));
  return describe('awq', layer, shape, 4, { codes }, reader(zeros));
}

/** Without settings, the shapes tell the two apart: only GPTQ's qweight has a column for each output. */
export async function gptqOrAwq(model: SourceModel, first: ForeignLayer): Promise<Importer> {
  const stored = (await readSettings(model, ['quantize_config.json', 'quant_config.json'])) ?? {};
  const named = isRecord(stored) ? stored.quant_method : undefined;
  const isGptq = named ? named !== 'awq' : first.sides('qweight')[1] === first.sides('scales')[1];
  const fields = checkFields(stored, isGptq ? GPTQ_FIELDS : AWQ_FIELDS, 'the quantization config');
  const settings = {
    bits: fields.bits ?? fields.w_bit,
    groupSize: fields.group_size ?? fields.q_group_size,
    zeroOffset: (fields.checkpoint_format ?? fields.format) === 'gptq_v2' ? 0 : 1,
  };
  return {
    format: isGptq ? 'gptq' : 'awq',
    recognise(layer) {
      if (!layer.find('qweight')) return undefined;
      layer.refuseOthers(['qweight', 'qzeros', 'scales', 'bias', ...(isGptq ? ['g_idx'] : [])]);
      return () => (isGptq ? convertGptq : convertAwq)(layer, settings);
    },
  };
}
