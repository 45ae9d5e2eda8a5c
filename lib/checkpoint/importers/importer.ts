/** What the importers share: another tool's layers as groups of tensors, read with their dtypes and shapes checked. */
import type { Description, Features, StoredTensor } from '../../core/description.js';
import { ARRAY_OF, type ArrayOf, type ElementType } from '../../core/dtype.js';
import { corrupt, DqError, show, unsupported } from '../../core/errors.js';
import { allocate, viewAs } from '../../core/memory.js';
import { isRecord } from '../../core/options.js';
import type { Tensor } from '../../core/tensor.js';
import { parseJsonObject, readJsonFile } from '../containers/json.js';
import type { SideFile } from '../sources/locate-model.js';
import { firstFound } from '../sources/model-folder.js';
import type { SourceModel, SourceTensor } from '../sources/source-model.js';
import { readFloatTensor } from '../sources/weight-reader.js';
import type { ImportOptions } from './options.js';

export type Convert = () => Promise<Description>;

export interface Importer {
  readonly format: string;
  /** Whether it follows that option. */
  readonly takesActivationBits?: boolean;
  /** Undefined for a group of tensors that is not one of its layers. Otherwise it has refused unknown tensors. */
  recognise(layer: ForeignLayer): Convert | undefined;
  /** For a tool that keeps checksums. */
  verify?(signal?: AbortSignal): Promise<void>;
}

/** Each known field of another tool's settings, with the values that we can run. Null allows any, and an empty list only null. */
export type KnownFields = Readonly<Record<string, readonly unknown[] | null>>;

export function anyValueOf(names: string): KnownFields {
  return Object.fromEntries(
    names
      .trim()
      .split(/\s+/)
      .map((name) => [name, null]),
  );
}

/** A field that we do not know could change what the tensors mean, so it is refused. */
export function checkFields(settings: unknown, known: KnownFields, what: string): Record<string, unknown> {
  if (!isRecord(settings)) throw corrupt(`${what} must be a JSON object, got ${show(settings)}`);
  for (const [name, value] of Object.entries(settings)) {
    if (!Object.hasOwn(known, name) || (value !== null && known[name]?.length === 0))
      throw unsupported(`the field ${show(name)} of ${what}`);
    const matches = (allowed: unknown): boolean => JSON.stringify(allowed) === JSON.stringify(value);
    if (value !== null && known[name]?.some(matches) === false)
      throw unsupported(`${name} = ${show(value)} in ${what}`);
  }
  return settings;
}

/** config.json's quantization_config, or else the first of these files beside the weights. */
export async function readSettings(model: SourceModel, files: readonly SideFile[]): Promise<unknown> {
  const config = await model.readConfig();
  const inside = config && parseJsonObject(config, 'config.json').quantization_config;
  if (inside) return inside;
  const path = await firstFound(...files.map((name) => () => model.beside(name)));
  return path && (await readJsonFile(path)).value;
}

export function checkStored(tensor: SourceTensor, dtypes: readonly string[], shape: readonly number[]): SourceTensor {
  if (!dtypes.includes(tensor.dtype)) {
    throw unsupported(`dtype ${tensor.dtype} for tensor ${show(tensor.name)}, in place of ${dtypes.join(' or ')},`);
  }
  if (tensor.shape.join() !== shape.join()) {
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `tensor ${show(tensor.name)} has shape ${show(tensor.shape)}, expected ${show(shape)}`,
    );
  }
  return tensor;
}

/** A tensor's bytes, seen as another type. */
export async function readAs<Type extends ElementType>(type: Type, tensor: SourceTensor): Promise<ArrayOf<Type>> {
  const bytes = allocate('u8', tensor.bytes);
  await tensor.file.read(tensor, bytes);
  return viewAs(type, bytes.buffer, 0, bytes.length / ARRAY_OF[type].BYTES_PER_ELEMENT);
}

const FLOAT_DTYPES = ['BF16', 'F16', 'F32'];

/** The tensors whose names differ only in their last part, which is their role. */
export class ForeignLayer {
  readonly name: string;
  readonly tensors = new Map<string, SourceTensor>();
  readonly options: ImportOptions;

  constructor(name: string, options: ImportOptions) {
    this.name = name;
    this.options = options;
  }

  /** The size that the caller gave, if any. */
  get givenFeatures(): Features | undefined {
    const { shapes = {} } = this.options;
    const [outFeatures, inFeatures] = (Object.hasOwn(shapes, this.name) && shapes[this.name]) || [];
    return outFeatures && inFeatures ? { outFeatures, inFeatures } : undefined;
  }

  refuseOthers(roles: readonly string[]): void {
    for (const [role, { name }] of this.tensors)
      if (!roles.includes(role)) throw unsupported(`the tensor ${show(name)}`);
  }

  /** A role may have several spellings. */
  find(...spellings: string[]): SourceTensor | undefined {
    const [first, second] = spellings.flatMap((role) => this.tensors.get(role) ?? []);
    if (first && second) throw corrupt(`tensors ${show(first.name)} and ${show(second.name)} have the same role`);
    return first;
  }

  get(...spellings: string[]): SourceTensor {
    const tensor = this.find(...spellings);
    if (tensor === undefined) throw corrupt(`tensor ${show(`${this.name}.${spellings[0]}`)} is missing`);
    return tensor;
  }

  /** The two sides of a role's tensor, neither 0. */
  sides(role: string): [number, number] {
    const { name, shape } = this.get(role);
    const [rows, columns] = shape;
    if (rows && columns && shape.length === 2) return [rows, columns];
    throw new DqError('DQ_SHAPE_MISMATCH', `tensor ${show(name)} has shape ${show(shape)}, expected a matrix`);
  }

  floats(tensor: SourceTensor, shape: readonly number[]): Promise<Tensor> {
    return readFloatTensor(checkStored(tensor, FLOAT_DTYPES, shape));
  }

  /** To spread among a description's tensors. */
  async bias(outFeatures: number): Promise<{ bias?: Tensor }> {
    const bias = this.find('bias');
    return bias ? { bias: await this.floats(bias, [outFeatures]) } : {};
  }
}

/** A matrix, or with no `columns` a vector, whose element (row, column) is the source's at indexOf(row, column). */
export function rearrange(
  { dtype, data: source }: Omit<StoredTensor, 'shape'>,
  [rows, columns]: readonly [number, number?],
  indexOf: (row: number, column: number) => number,
): StoredTensor {
  const length = columns ?? 1;
  const data = allocate(dtype, rows * length);
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < length; column++)
      data[row * length + column] = source[indexOf(row, column)] as number;
  }
  return { dtype, shape: columns === undefined ? [rows] : [rows, columns], data };
}

/** The attributes of a layer with integer weights in groups and float activations. */
export function weightOnly(
  method: string,
  features: Features,
  weightBits: number,
  groupSize: number,
): Description['attributes'] {
  const { inFeatures } = features;
  if (groupSize < inFeatures && groupSize % 16 !== 0)
    throw unsupported(`a group size of ${groupSize}, which is no multiple of 16,`);
  const activation = { activationFormat: 'float', activationBits: 16 } as const;
  return {
    method,
    ...features,
    weightBits,
    groupSize: groupSize < inFeatures ? groupSize : 0,
    rotation: 'none',
    width: inFeatures,
    ...activation,
  };
}
