/** AQLM and PV-Tuning, as their converter writes them for transformers. */
import type { CodebookShape, Description, StoredTensor } from '../../core/description.js';
import { corrupt, DqError, show, unsupported } from '../../core/errors.js';
import { floatsOf } from '../../core/tensor.js';
import { warnOnce } from '../../core/warnings.js';
import { additiveAttributes, checkCodebookShape } from '../../methods/additive.js';
import { UNQUANTIZED } from '../../methods/method.js';
import { parseJsonObject } from '../containers/json.js';
import type { SourceModel } from '../sources/source-model.js';
import { packCodes } from './code-rows.js';
import {
  anyValueOf,
  checkFields,
  checkStored,
  type ForeignLayer,
  type Importer,
  type KnownFields,
  readAs,
  readSettings,
} from './importer.js';

const FIELDS: KnownFields = {
  ...anyValueOf('num_codebooks nbits_per_codebook in_group_size linear_weights_not_to_quantize'),
  quant_method: ['aqlm'],
  out_group_size: [1],
};

/** Of a standard normal's magnitude. */
const NORMAL_MEDIAN = 0.6745;
/** A third of what two bits cost, so it adds a tenth to their squared error. */
const MAX_GRID_ERROR = 0.1;

/** The codebooks' shape says it all. The settings, if there are any, must agree. */
function shapeOf(layer: ForeignLayer, settings: Record<string, unknown>): CodebookShape {
  const { name, shape } = layer.get('codebooks');
  const [codebooks, entries = 0, height, vectorLength] = shape;
  if (shape.length !== 4)
    throw new DqError('DQ_SHAPE_MISMATCH', `tensor ${show(name)} has shape ${show(shape)}, expected four dimensions`);
  if (height !== 1) throw unsupported(`an out_group_size of ${height}`);
  const codeBits = Math.log2(entries);
  const found = { num_codebooks: codebooks, nbits_per_codebook: codeBits, in_group_size: vectorLength };
  for (const [field, value] of Object.entries(found)) {
    if ((settings[field] ?? value) !== value)
      throw corrupt(`tensor ${show(name)} has shape ${show(shape)}, but ${field} is ${show(settings[field])}`);
  }
  try {
    return checkCodebookShape({ codebooks, codeBits, vectorLength });
  } catch {
    throw unsupported(
      `tensor ${show(name)} of shape ${show(shape)}, which is not up to 64 codebooks of 8 to 16 bits over 4 to 64 weights,`,
    );
  }
}

/** An index from half the codebook's size up is stored less that size. */
async function readCodes(
  layer: ForeignLayer,
  { codebooks, codeBits }: CodebookShape,
  rows: number,
  vectors: number,
): Promise<StoredTensor> {
  const tensor = checkStored(layer.get('codes'), [codeBits === 8 ? 'I8' : 'I16'], [rows, vectors, codebooks]);
  const perRow = vectors * codebooks;
  if (codeBits % 8 === 0)
    return { dtype: 'u8', shape: [rows, (perRow * codeBits) / 8], data: await readAs('u8', tensor) };
  const stored = await readAs('u16', tensor);
  const half = 1 << (codeBits - 1);
  return packCodes({ outFeatures: rows, inFeatures: perRow }, codeBits, layer.options.signal, (row, index) => {
    const signed = ((stored[row * perRow + index] as number) << 16) >> 16;
    if (signed < -half || signed >= half) {
      throw corrupt(
        `tensor ${show(tensor.name)} holds ${signed} in row ${row}, which is outside a codebook of ${2 * half}`,
      );
    }
    return signed & (2 * half - 1);
  });
}

/** The 8-bit kernels round all codewords to one step, as native/formats/vector_codes.cpp does, and a few large ones make it coarse. */
function warnIfGridIsCoarse(name: string, entries: Float32Array, codebooks: number): void {
  const each = entries.length / codebooks;
  let [reach, typical] = [0, 0];
  for (let book = 0; book < codebooks; book++) {
    const sizes = entries
      .subarray(book * each, (book + 1) * each)
      .map(Math.abs)
      .sort();
    reach += sizes.at(-1) as number;
    typical += ((sizes[each >> 1] as number) / NORMAL_MEDIAN) ** 2;
  }
  const error = (reach / (127 - codebooks / 2)) * Math.sqrt(codebooks / 12 / typical);
  if (error > MAX_GRID_ERROR) {
    warnOnce(
      'DQ_COARSE_CODEWORDS',
      `8-bit activations round the codewords of ${show(name)} by ${Math.round(100 * Math.min(error, 1))}% of their usual size. Leave out activationBits to keep them exact.`,
    );
  }
}

async function convert(layer: ForeignLayer, settings: Record<string, unknown>): Promise<Description> {
  const shape = shapeOf(layer, settings);
  const { codebooks, codeBits, vectorLength } = shape;
  const [outFeatures = 0] = layer.get('scales').shape;
  const [, vectors = 0] = layer.get('codes').shape;
  const scales = await layer.floats(layer.get('scales'), [outFeatures, 1, 1, 1]);
  const entries = await layer.floats(layer.get('codebooks'), [codebooks, 2 ** codeBits, 1, vectorLength]);
  const { activationBits = UNQUANTIZED } = layer.options;
  if (activationBits !== UNQUANTIZED) warnIfGridIsCoarse(layer.get('codebooks').name, floatsOf(entries), codebooks);
  return {
    attributes: additiveAttributes('aqlm', { inFeatures: vectors * vectorLength, outFeatures }, shape, activationBits),
    tensors: {
      codes: await readCodes(layer, shape, outFeatures, vectors),
      scales: { dtype: scales.dtype, shape: [outFeatures, 1], data: scales.data },
      codebooks: { dtype: entries.dtype, shape: [codebooks, 2 ** codeBits, vectorLength], data: entries.data },
      ...(await layer.bias(outFeatures)),
    },
  };
}

export async function aqlm(model: SourceModel): Promise<Importer> {
  const config = await model.readConfig();
  // Early exports have the settings in an object of their own.
  const stored = (await readSettings(model, [])) ?? (config && parseJsonObject(config, 'config.json').aqlm) ?? {};
  const settings = checkFields(stored, FIELDS, 'the quantization config');
  return {
    format: 'aqlm',
    takesActivationBits: true,
    recognise(layer) {
      if (!layer.find('codes')) return undefined;
      layer.refuseOthers(['codes', 'codebooks', 'scales', 'bias']);
      return () => convert(layer, settings);
    },
  };
}
