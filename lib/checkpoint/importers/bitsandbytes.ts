/** bitsandbytes' NF4 and FP4: a nibble indexes a table of 16 values, which each block multiplies by its largest magnitude. */
import { type Description, vector } from '../../core/description.js';
import { corrupt, show, unsupported } from '../../core/errors.js';
import { allocate } from '../../core/memory.js';
import { sumOf } from '../../core/sum.js';
import { floatsOf } from '../../core/tensor.js';
import { checkJsonSize, decodeText, parseJsonObject } from '../containers/json.js';
import { packCodes } from './code-rows.js';
import {
  anyValueOf,
  checkFields,
  checkStored,
  type ForeignLayer,
  type Importer,
  readAs,
  weightOnly,
} from './importer.js';

const STATES = ['nf4', 'fp4'].map((type) => `weight.quant_state.bitsandbytes__${type}`);
const ROLES = [
  'weight',
  'bias',
  ...STATES,
  ...['absmax', 'quant_map', 'nested_absmax', 'nested_quant_map'].map((part) => `weight.${part}`),
];
const STATE_FIELDS = {
  ...anyValueOf('blocksize dtype shape nested_blocksize nested_dtype nested_offset'),
  quant_type: ['nf4', 'fp4'],
};

function checkCount(value: unknown, field: string): number {
  if (Number.isSafeInteger(value) && (value as number) > 0) return value as number;
  throw corrupt(`its quant_state has ${field} = ${show(value)}, expected a whole number from 1`);
}

/** The int8 levels and the step whose products lie closest to a table. */
function roundTable(table: Float32Array): { levels: Int8Array; step: number } {
  const largest = Math.max(...table.map(Math.abs));
  if (!(largest > 0 && largest < Infinity)) throw corrupt('its quant_map is not a table of finite values');
  const indices = [...table.keys()];
  const fits = Array.from({ length: 512 }, (_, index) => {
    const levels = Int8Array.from(table, (value) => Math.round((value / largest) * (127.49 - index / 8)));
    const step =
      sumOf(indices, (at) => (levels[at] as number) * (table[at] as number)) /
      sumOf(indices, (at) => (levels[at] as number) ** 2);
    return {
      levels,
      step,
      error: sumOf(indices, (at) => (step * (levels[at] as number) - (table[at] as number)) ** 2),
    };
  });
  return fits.reduce((best, fit) => (fit.error < best.error ? fit : best));
}

/** With double quantization the magnitudes are bytes, which index a table of their own. */
async function readMagnitudes(
  layer: ForeignLayer,
  state: Record<string, unknown>,
  blocks: number,
): Promise<Float32Array> {
  const stored = layer.get('weight.absmax');
  if (!layer.find('weight.nested_absmax')) return floatsOf(await layer.floats(stored, [blocks]));
  const size = checkCount(state.nested_blocksize, 'nested_blocksize');
  const offset = state.nested_offset;
  if (typeof offset !== 'number')
    throw corrupt(`its quant_state has nested_offset = ${show(offset)}, expected a number`);
  const codes = await readAs('u8', checkStored(stored, ['U8'], [blocks]));
  const table = floatsOf(await layer.floats(layer.get('weight.nested_quant_map'), [256]));
  const factors = floatsOf(await layer.floats(layer.get('weight.nested_absmax'), [Math.ceil(blocks / size)]));
  return Float32Array.from(
    codes,
    (code, block) => (table[code] as number) * (factors[Math.floor(block / size)] as number) + offset,
  );
}

function commonDivisor(a: number, b: number): number {
  return b === 0 ? a : commonDivisor(b, a % b);
}

async function convert(layer: ForeignLayer): Promise<Description> {
  const stateTensor = layer.get(...STATES);
  checkJsonSize(stateTensor.bytes, 'its quant_state');
  const text = decodeText(await readAs('u8', stateTensor), 'its quant_state');
  const state = checkFields(parseJsonObject(text, 'its quant_state'), STATE_FIELDS, 'its quant_state');
  if (!Array.isArray(state.shape) || state.shape.length !== 2)
    throw unsupported(`a weight of shape ${show(state.shape)}`);
  const [outFeatures = 0, inFeatures = 0] = state.shape.map((side) => checkCount(side, 'shape'));
  const blockSize = checkCount(state.blocksize, 'blocksize');
  // quant_storage may give the bytes any dtype.
  const weight = layer.get('weight');
  if (weight.bytes !== Math.ceil((outFeatures * inFeatures) / 2))
    throw corrupt(
      `tensor ${show(weight.name)} has ${weight.bytes} bytes, which is not 4 bits for each of ${show(state.shape)}`,
    );

  // Blocks run on from one row into the next, so our groups must divide both.
  const groupSize = commonDivisor(inFeatures, blockSize);
  const features = { outFeatures, inFeatures };
  const attributes = weightOnly(`bitsandbytes-${state.quant_type ?? 'nf4'}`, features, 4, groupSize);
  const magnitudes = await readMagnitudes(layer, state, Math.ceil((outFeatures * inFeatures) / blockSize));
  const { levels, step } = roundTable(floatsOf(await layer.floats(layer.get('weight.quant_map'), [16])));
  const scales = allocate('f32', (outFeatures * inFeatures) / groupSize);
  for (const group of scales.keys())
    scales[group] = step * (magnitudes[Math.floor((group * groupSize) / blockSize)] as number);
  const bytes = await readAs('u8', weight);
  const codes = await packCodes(features, 4, layer.options.signal, (row, channel) => {
    const index = row * inFeatures + channel;
    return ((bytes[Math.floor(index / 2)] as number) >> (index % 2 === 0 ? 4 : 0)) & 15;
  });
  return {
    attributes,
    tensors: {
      codes,
      scales: { dtype: 'f32', shape: [outFeatures, inFeatures / groupSize], data: scales },
      levels: vector('i8', levels),
      ...(await layer.bias(outFeatures)),
    },
  };
}

export async function bitsandbytes(): Promise<Importer> {
  return {
    format: 'bitsandbytes',
    recognise(layer) {
      if (!layer.find('weight.absmax')) return undefined;
      layer.refuseOthers(ROLES);
      return () => convert(layer);
    },
  };
}
