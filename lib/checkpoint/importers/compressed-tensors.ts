/** compressed-tensors, which llm-compressor writes for vLLM: integer and FP4 weights. Its FP8 is read as floats. */
import { type Attributes, type Description, type Features, type StoredTensor, vector } from '../../core/description.js';
import { elementCount } from '../../core/dtype.js';
import { corrupt, show, unsupported } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { floatsOf } from '../../core/tensor.js';
import { matchesFromStart } from '../names.js';
import type { SourceModel } from '../sources/source-model.js';
import { channelOrder, codeAt, packCodes } from './code-rows.js';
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

type Fields = Record<string, unknown>;

interface Scheme {
  targets: readonly unknown[];
  weights: Fields;
  activations: Fields | undefined;
}

const WHAT = "compressed-tensors' config";
const SETTINGS_FIELDS: KnownFields = {
  ...anyValueOf(
    'config_groups global_compression_ratio ignore kv_cache_scheme quant_method quantization_status sparsity_config moe_sparsity_config transform_config version run_compressed',
  ),
  format: [
    'pack-quantized',
    'int-quantized',
    'naive-quantized',
    'float-quantized',
    'nvfp4-pack-quantized',
    'mxfp4-pack-quantized',
    'mixed-precision',
    'dense',
  ],
};
const GROUP_FIELDS: KnownFields = { ...anyValueOf('targets weights input_activations format'), output_activations: [] };
const ARGUMENT_FIELDS: KnownFields = {
  ...anyValueOf(
    'num_bits symmetric group_size dynamic actorder observer observer_kwargs scale_dtype zp_dtype block_structure',
  ),
  type: ['int', 'float'],
  strategy: ['tensor', 'channel', 'group', 'token', 'tensor_group', 'block'],
};
const ROLES = `weight weight_packed weight_scale weight_shape weight_zero_point weight_g_idx weight_global_scale bias
  input_scale input_zero_point input_global_scale k_scale v_scale`.split(/\s+/);

function readSchemes(settings: Fields): Scheme[] {
  const groups = checkFields(settings, SETTINGS_FIELDS, WHAT).config_groups;
  if (!isRecord(groups)) throw corrupt(`${WHAT} has no config_groups`);
  return Object.values(groups).flatMap((group) => {
    const { targets, weights, input_activations: activations } = checkFields(group, GROUP_FIELDS, WHAT);
    if (!weights) return [];
    return {
      targets: Array.isArray(targets) ? targets : [],
      weights: checkFields(weights, ARGUMENT_FIELDS, WHAT),
      activations: activations ? checkFields(activations, ARGUMENT_FIELDS, WHAT) : undefined,
    };
  });
}

function matchesTarget(target: unknown, layer: string): boolean {
  if (typeof target !== 'string' || !target.startsWith('re:')) return target === layer;
  const matches = matchesFromStart(target.slice(3), layer);
  if (matches === undefined) throw unsupported(`the target ${show(target)} in ${WHAT}`);
  return matches;
}

/** A name wins over an expression, and that over a class. */
function schemeFor(schemes: readonly Scheme[], { name }: ForeignLayer): Scheme {
  const having = (holds: (target: unknown) => boolean): Scheme | undefined =>
    schemes.find(({ targets }) => targets.some(holds));
  const kind = /embed/.test(name) ? 'Embedding' : 'Linear';
  const scheme =
    schemes.length === 1
      ? schemes[0]
      : (having((target) => target === name) ??
        having((target) => matchesTarget(target, name)) ??
        having((target) => target === kind));
  if (scheme === undefined) throw corrupt(`no group of ${WHAT} is for it`);
  return scheme;
}

async function readOneNumber(layer: ForeignLayer, role: string): Promise<number> {
  const tensor = layer.get(role);
  const shape = elementCount(tensor.shape) === 1 ? tensor.shape : [1];
  if (tensor.dtype === 'I8') return (await readAs('i8', checkStored(tensor, ['I8'], shape)))[0] as number;
  return floatsOf(await layer.floats(tensor, shape))[0] as number;
}

/** FP8 activations stay in float, which is closer to the model. */
async function activationsOf(
  layer: ForeignLayer,
  { activations }: Scheme,
): Promise<{ attributes: Partial<Attributes>; tensors: Description['tensors'] }> {
  if (activations === undefined || activations.type === 'float') return { attributes: {}, tensors: {} };
  const activationBits = activations.num_bits as number;
  if (activations.dynamic)
    return {
      attributes: { activationBits, activationFormat: activations.symmetric === false ? 'int-zero-point' : 'int' },
      tensors: {},
    };
  const zero = layer.find('input_zero_point') ? await readOneNumber(layer, 'input_zero_point') : 0;
  return {
    attributes: { activationBits, activationFormat: 'static' },
    tensors: {
      step_scales: vector('f32', Float32Array.of(await readOneNumber(layer, 'input_scale'))),
      step_zeros: vector('f32', Float32Array.of(zero + 2 ** (activationBits - 1))),
    },
  };
}

async function packedFeatures(layer: ForeignLayer): Promise<Features> {
  const stored = checkStored(layer.get('weight_shape'), ['I64', 'I32'], [2]);
  const words = await readAs('u32', stored);
  const features = { outFeatures: words[0] as number, inFeatures: words[words.length / 2] as number };
  if (features.outFeatures > 0 && features.inFeatures > 0) return features;
  throw corrupt(`tensor ${show(stored.name)} holds a side of 0`);
}

/** Codes and zero points are signed. Packed, they have half their range added, as ours do. */
async function readZeros(
  layer: ForeignLayer,
  bits: number,
  rows: number,
  groups: number,
): Promise<Uint8Array | undefined> {
  const tensor = layer.find('weight_zero_point');
  if (tensor === undefined) return undefined;
  if (tensor.dtype !== 'I32') {
    const isOne = elementCount(tensor.shape) === 1;
    const values = await readAs('i8', checkStored(tensor, ['I8'], isOne ? tensor.shape : [rows, groups]));
    return Uint8Array.from(
      { length: rows * groups },
      (_, index) => (values[isOne ? 0 : index] as number) + 2 ** (bits - 1),
    );
  }
  // Each column is one group's bit stream.
  const height = Math.ceil((rows * bits) / 32);
  const data = await readAs('u32', checkStored(tensor, ['I32'], [height, groups]));
  const streams = new Uint8Array(
    rearrange({ dtype: 'u32', data }, [groups, height], (group, word) => word * groups + group).data.buffer,
  );
  return Uint8Array.from({ length: rows * groups }, (_, index) =>
    codeAt(streams, 4 * height * (index % groups), Math.floor(index / groups), bits),
  );
}

async function convertIntegers(layer: ForeignLayer, scheme: Scheme): Promise<Description> {
  const { num_bits: bits, strategy, group_size: stated } = scheme.weights;
  const isPacked = layer.find('weight_packed') !== undefined;
  if (typeof bits !== 'number' || ![2, 3, 4, 5, 6, 7, 8].includes(bits))
    throw unsupported(`num_bits = ${show(bits)} in ${WHAT}`);
  if (strategy === 'block' || layer.find('weight_global_scale'))
    throw unsupported(`strategy = ${show(strategy)} for integers in ${WHAT}`);
  const [rows, columns] = layer.sides(isPacked ? 'weight_packed' : 'weight');
  const features = isPacked ? await packedFeatures(layer) : { outFeatures: rows, inFeatures: columns };
  const { outFeatures, inFeatures } = features;
  const codeBytes = await readAs(
    'u8',
    isPacked
      ? checkStored(layer.get('weight_packed'), ['I32'], [outFeatures, Math.ceil((inFeatures * bits) / 32)])
      : checkStored(layer.get('weight'), ['I8'], [rows, columns]),
  );
  const groupSize = Number.isInteger(stated) && (stated as number) > 0 ? (stated as number) : inFeatures;
  const groups = Math.ceil(inFeatures / groupSize);
  const scale = layer.get('weight_scale');
  const isOne = groups === 1 && elementCount(scale.shape) === 1;
  const scales = rearrange(
    await layer.floats(scale, isOne ? scale.shape : [outFeatures, groups]),
    [outFeatures, groups],
    (row, group) => (isOne ? 0 : row * groups + group),
  );
  if (scheme.weights.symmetric === false) layer.get('weight_zero_point');
  const zeros = await readZeros(layer, bits, outFeatures, groups);
  const indices = layer.find('weight_g_idx');
  const groupOf = indices && (await readAs('u32', checkStored(indices, ['I32'], [inFeatures])));
  // A layer that was never reordered may hold -1 throughout.
  const order =
    indices && groupOf?.some((group) => group !== 0xffffffff)
      ? channelOrder(groupOf, groupSize, indices.name)
      : undefined;
  const codes = await packCodes(features, bits, layer.options.signal, (row, place) => {
    const channel = order ? (order.data[place] as number) : place;
    if (isPacked) return codeAt(codeBytes, 4 * columns * row, channel, bits);
    return ((codeBytes[row * columns + channel] as number) + 2 ** (bits - 1)) & (2 ** bits - 1);
  });
  const activations = await activationsOf(layer, scheme);
  const isSymmetric = zeros?.every((zero) => zero === 2 ** (bits - 1)) ?? true;
  return {
    attributes: { ...weightOnly('compressed-tensors', features, bits, groupSize), ...activations.attributes },
    tensors: {
      codes,
      scales,
      ...(!isSymmetric && { zeros: { dtype: 'u8', shape: [outFeatures, groups], data: zeros as Uint8Array } }),
      ...(order && { order }),
      ...activations.tensors,
      ...(await layer.bias(outFeatures)),
    },
  };
}

/** The bytes are laid out as ours are. NVFP4's scales are divided by one more for the whole tensor. */
async function convertFp4(layer: ForeignLayer, { weights, activations }: Scheme): Promise<Description> {
  const groupSize = weights.group_size;
  if (
    weights.num_bits !== 4 ||
    (groupSize !== 16 && groupSize !== 32) ||
    weights.symmetric === false ||
    layer.find('weight_g_idx')
  )
    throw unsupported(
      `${show(weights.num_bits)}-bit floats in groups of ${show(groupSize)}, or with zero points or an order,`,
    );
  const [outFeatures, rowBytes] = layer.sides('weight_packed');
  const isNvfp4 = groupSize === 16;
  const shape = [outFeatures, Math.ceil((2 * rowBytes) / groupSize)];
  const scales = await readAs(
    'u8',
    checkStored(layer.get('weight_scale'), isNvfp4 ? ['F8_E4M3'] : ['U8', 'F8_E8M0'], shape),
  );
  const codes = await readAs('u8', checkStored(layer.get('weight_packed'), ['U8'], [outFeatures, rowBytes]));
  const tensors: Record<string, StoredTensor> = {
    codes: { dtype: 'u8', shape: [outFeatures, rowBytes], data: codes },
    scales: { dtype: isNvfp4 ? 'f8_e4m3' : 'f8_e8m0', shape, data: scales },
    ...(isNvfp4 && {
      row_scales: vector('f32', Float32Array.of(1 / (await readOneNumber(layer, 'weight_global_scale')))),
    }),
    ...(await layer.bias(outFeatures)),
  };
  const hasFp4Inputs = activations?.num_bits === 4 && activations.type === 'float';
  return {
    attributes: {
      ...weightOnly('compressed-tensors', { outFeatures, inFeatures: 2 * rowBytes }, 4, groupSize),
      weightFormat: 'fp4',
      groupSize,
      ...(hasFp4Inputs && { activationFormat: isNvfp4 ? 'nvfp4' : 'mxfp4', activationBits: 4 }),
    },
    tensors,
  };
}

/** A rotation that is folded into the weights needs nothing more. Any other would have to run with the model. */
function refuseOnlineTransforms(transforms: unknown): void {
  const groups =
    isRecord(transforms) && isRecord(transforms.config_groups) ? Object.values(transforms.config_groups) : [];
  for (const use of groups.flatMap((group) => (isRecord(group) ? group.apply : group))) {
    const location = isRecord(use) ? use.location : use;
    if (location !== 'weight_input' && location !== 'weight_output')
      throw unsupported(`transform_config with the location ${show(location)} in ${WHAT}`);
  }
}

/** Undefined for a model that has such scales from another tool. */
export async function compressedTensors(model: SourceModel): Promise<Importer | undefined> {
  const settings = await readSettings(model, []);
  if (!isRecord(settings) || settings.quant_method !== 'compressed-tensors') return undefined;
  refuseOnlineTransforms(settings.transform_config);
  let schemes: Scheme[] | undefined;
  return {
    format: 'compressed-tensors',
    recognise(layer) {
      if (!layer.find('weight_packed') && layer.find('weight')?.dtype !== 'I8') return undefined;
      schemes ??= readSchemes(settings);
      layer.refuseOthers(ROLES);
      return () => {
        const scheme = schemeFor(schemes as Scheme[], layer);
        return (scheme.weights.type === 'float' ? convertFp4 : convertIntegers)(layer, scheme);
      };
    },
  };
}
