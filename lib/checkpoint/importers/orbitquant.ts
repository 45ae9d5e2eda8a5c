/** Artifacts and save_pretrained checkpoints of the Python package orbitquant. */

import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { type ActivationAttributes, type Description, type Part, vector } from '../../core/description.js';
import { corrupt, DqError, show, throwIfAborted, unsupported } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { floatsOf } from '../../core/tensor.js';
import { checkWeightShape } from '../../methods/index.js';
import { MAX_CODEBOOK_BITS } from '../../methods/orbitquant/grids.js';
import { plainActivations } from '../../methods/scalar.js';
import { CHUNK_BYTES, regularFileSize, withFileErrors } from '../containers/files.js';
import { readJsonFile } from '../containers/json.js';
import type { SourceModel } from '../sources/source-model.js';
import { codeAt, holdsForAll, packCodes, withoutPadding } from './code-rows.js';
import {
  anyValueOf,
  checkFields,
  checkStored,
  type ForeignLayer,
  type Importer,
  type KnownFields,
  readAs,
  readSettings,
  weightOnly,
} from './importer.js';
import { OrbitQuantTables } from './orbitquant-tables.js';

const BITS = [2, 3, 4, 6, 8];
const TENSOR_FILES = [
  'model.safetensors',
  'orbitquant_codebooks.safetensors',
  'orbitquant_rotations.safetensors',
] as const;
const FIELDS: KnownFields = {
  ...anyValueOf(`rotation_seed block_size activation_eps codebook_dtype row_norm_dtype activation_norm_dtype target_policy adaln_group_size
    modules_to_convert modules_to_use_adaln modules_to_not_convert modules_dtype_dict runtime_mode activation_kernel_backend
    packed_matmul_block_m packed_matmul_block_n packed_matmul_block_k packed_matmul_num_warps weight_row_tile_size
    w4a4_int8_weight_cache lowbit_boundary_protection lowbit_protected_blocks lowbit_protected_bits lowbit_interior_protection`),
  quant_method: ['orbitquant'],
  weight_bits: BITS,
  activation_bits: BITS,
  rotation: ['rpbh'],
  codebook: ['lloyd_max'],
  codebook_version: [1, 2],
  weight_pack_dtype: ['uint8'],
  adaln_policy: ['int4_rtn'],
  artifact_format_version: [1],
  fused_layout: [],
};

interface Model {
  settings: Readonly<Record<string, unknown>>;
  /** Layers whose width differs from the model's. Undefined without a manifest. */
  moduleBits: Readonly<Record<string, unknown>> | undefined;
  tables: OrbitQuantTables;
}

/** The package may give some layers more bits than the rest, and only its manifest says which. */
function mayMixWidths({
  weight_bits: bits,
  lowbit_boundary_protection: edges,
  lowbit_interior_protection: inside,
}: Model['settings']): boolean {
  return [edges, inside].some((setting) => (setting === 'auto' ? bits === 2 : Boolean(setting)));
}

/** A layer stores its rows and its bytes, so one of its width and its bits must come from elsewhere. */
function widthAndBits(
  layer: ForeignLayer,
  rows: number,
  bytes: number,
  { settings, moduleBits }: Model,
): [number, number] {
  const given = layer.givenFeatures?.inFeatures;
  if (!given && !moduleBits && mayMixWidths(settings)) {
    throw unsupported('a model of mixed widths with neither orbitquant_manifest.json nor the option "shapes"');
  }
  const own = moduleBits && Object.hasOwn(moduleBits, layer.name) ? moduleBits[layer.name] : undefined;
  const bits = (given ? Math.floor((8 * bytes) / (rows * given)) : (own ?? settings.weight_bits ?? 4)) as number;
  const width = given ?? Math.floor((8 * bytes) / (rows * bits));
  if (!BITS.includes(bits) || Math.ceil((rows * width * bits) / 8) !== bytes) {
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `${bytes} bytes are not ${rows} rows of ${width} codes of ${show(bits)} bits`,
    );
  }
  checkWeightShape([rows, width]);
  return [width, bits];
}

async function activationsOf(inFeatures: number, { settings, tables }: Model): Promise<Part<ActivationAttributes>> {
  const activationBits = (settings.activation_bits ?? 4) as number;
  if (activationBits > MAX_CODEBOOK_BITS) return plainActivations(activationBits);
  if (inFeatures % 2 !== 0) throw unsupported(`an odd width, ${inFeatures},`);
  const { levels, step } = await tables.levels(inFeatures, activationBits);
  return {
    attributes: { activationFormat: 'levels', activationBits, unbiased: false },
    tensors: { activation_levels: vector('i8', levels), activation_step: vector('f32', Float32Array.of(step)) },
  };
}

async function convertRotated(layer: ForeignLayer, model: Model): Promise<Description> {
  const [packed, norms] = [layer.get('packed_weight_indices'), layer.get('row_norms')];
  const [outFeatures = 0] = norms.shape;
  const [inFeatures, bits] = widthAndBits(layer, outFeatures, packed.bytes, model);
  const stream = await readAs('u8', checkStored(packed, ['U8'], [packed.bytes]));
  const rotation = await model.tables.rotation(inFeatures);
  const activation = await activationsOf(inFeatures, model);
  const { levels, step } = await model.tables.levels(inFeatures, bits);
  const tabled = bits <= MAX_CODEBOOK_BITS;
  const codeOf = (row: number, channel: number): number => {
    // A padding channel of a token is not coded as zero, so the weights there come in pairs that cancel.
    const code =
      channel < inFeatures ? codeAt(stream, 0, row * inFeatures + channel, bits) : 2 ** (bits - 1) - (channel % 2);
    return tabled ? code : (levels[code] as number) + 128;
  };
  const { width } = rotation.attributes;
  const scales = floatsOf(await layer.floats(norms, [outFeatures])).map((norm) => norm * step);
  return {
    attributes: {
      method: 'orbitquant',
      inFeatures,
      outFeatures,
      weightBits: bits,
      groupSize: 0,
      ...rotation.attributes,
      ...activation.attributes,
    },
    tensors: {
      ...rotation.tensors,
      ...activation.tensors,
      ...(tabled && { levels: vector('i8', levels) }),
      codes: await packCodes({ outFeatures, inFeatures: width }, bits, layer.options.signal, codeOf),
      scales: { dtype: 'f32', shape: [outFeatures, 1], data: scales },
      ...(await layer.bias(outFeatures)),
    },
  };
}

/** Rows are padded to whole groups with the code of zero. */
async function convertAdaLn(layer: ForeignLayer, { settings }: Model): Promise<Description> {
  const groupSize = (settings.adaln_group_size ?? 64) as number;
  const [outFeatures, groups] = layer.sides('scales');
  const padded = groups * groupSize;
  const stream = await readAs(
    'u8',
    checkStored(layer.get('packed_weight'), ['U8'], [Math.ceil((outFeatures * padded) / 2)]),
  );
  const codeOf = (row: number, channel: number): number => codeAt(stream, 0, row * padded + channel, 4);
  const inFeatures =
    layer.givenFeatures?.inFeatures ??
    withoutPadding(padded, groupSize, (channel) => holdsForAll(outFeatures, (row) => codeOf(row, channel) === 8));
  if (Math.ceil(inFeatures / groupSize) !== groups)
    throw new DqError('DQ_SHAPE_MISMATCH', `the shape given for it does not pad to ${padded} inputs`);
  const features = { inFeatures, outFeatures };
  return {
    attributes: weightOnly('rtn', features, 4, groupSize),
    tensors: {
      codes: await packCodes(features, 4, layer.options.signal, codeOf),
      scales: await layer.floats(layer.get('scales'), [outFeatures, groups]),
      ...(await layer.bias(outFeatures)),
    },
  };
}

/** Checks the tensor files against the manifest, as the package's own loader does. */
async function verifyChecksums(source: SourceModel, checksums: unknown, signal?: AbortSignal): Promise<void> {
  for (const name of TENSOR_FILES) {
    const expected = isRecord(checksums) ? checksums[name] : undefined;
    const path = expected === undefined ? undefined : await source.beside(name);
    if (path === undefined) continue;
    await regularFileSize(path);
    const hash = createHash('sha256');
    await withFileErrors('read', path, async () => {
      for await (const chunk of createReadStream(path, { highWaterMark: CHUNK_BYTES })) {
        throwIfAborted(signal);
        hash.update(chunk);
      }
    });
    if (hash.digest('hex') !== expected)
      throw corrupt(`${show(path)} does not match its checksum in orbitquant_manifest.json`);
  }
}

export async function orbitquant(source: SourceModel): Promise<Importer> {
  const stored = await readSettings(source, ['quantization_config.json']);
  if (stored === undefined) {
    throw new DqError(
      'DQ_NOT_FOUND',
      'its orbitquant layers need the quantization_config.json or config.json that was saved with them',
    );
  }
  const settings = checkFields(stored, FIELDS, 'the quantization config');
  const path = await source.beside('orbitquant_manifest.json');
  const manifest = path === undefined ? undefined : (await readJsonFile(path)).value;
  const format = manifest?.artifact_format ?? 'orbitquant-v1';
  if (format !== 'orbitquant-v1') throw unsupported(`artifact_format = ${show(format)}`);
  const moduleBits = manifest && (manifest.module_bits ?? {});
  if (moduleBits !== undefined && !isRecord(moduleBits))
    throw corrupt(`module_bits in ${show(path)} must be a JSON object`);
  const model = { settings, moduleBits, tables: new OrbitQuantTables(source, settings) };
  return {
    format: 'orbitquant',
    verify: (signal) => verifyChecksums(source, manifest?.checksums, signal),
    recognise(layer) {
      if (layer.find('packed_weight')) {
        layer.refuseOthers(['packed_weight', 'scales', 'bias']);
        return () => convertAdaLn(layer, model);
      }
      if (!layer.find('packed_weight_indices') && !layer.find('row_norms')) return undefined;
      layer.refuseOthers(['packed_weight_indices', 'row_norms', 'bias']);
      return () => convertRotated(layer, model);
    },
  };
}
