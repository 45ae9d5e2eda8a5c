/**
 * Quantizes a model that lies in the memory of the parent process, python/dq_kernels/torch/_node.py. The parent sends
 * a request, and then the bytes that are asked of it. Each message to it is a line of JSON, which a layer's tensors follow.
 */
import { readSync, writeSync } from 'node:fs';
import type { TensorEntry } from '../checkpoint/containers/safetensors-header.js';
import { TensorFile } from '../checkpoint/containers/tensor-file.js';
import { localFolder } from '../checkpoint/sources/model-folder.js';
import type { SourceModel } from '../checkpoint/sources/source-model.js';
import type { Description } from '../core/description.js';
import { codeOf, DqError, messageOf } from '../core/errors.js';
import { bytesOf } from '../core/memory.js';
import { invalid } from '../core/options.js';
import type { FileOptions } from '../models/file-job.js';
import { blueprintOf } from '../models/file-quantizing.js';
import { quantizeHeld } from '../models/quantize-file.js';
import { readRecipe } from '../quantize/recipe.js';

interface Request {
  /** The model's and the method's, side by side. */
  options: Record<string, unknown>;
  config: string | null;
  /** Where the model's tokenizer or scheduler may lie. */
  folder: string | null;
  linears: string[];
  forms: Record<string, NonNullable<ReturnType<NonNullable<FileOptions['formOf']>>>>;
  tensors: [name: string, dtype: string, shape: number[], bytes: number][];
}

const [INPUT, OUTPUT] = [0, 1];

function receive<Bytes extends Uint8Array>(into: Bytes): Bytes {
  for (let done = 0; done < into.length; ) {
    const count = readSync(INPUT, into, done, into.length - done, null);
    if (count === 0) throw new DqError('DQ_ABORTED', 'the parent process has gone');
    done += count;
  }
  return into;
}

function send(message: object, payloads: readonly Uint8Array[] = []): void {
  for (const bytes of [Buffer.from(`${JSON.stringify(message)}\n`), ...payloads])
    for (let done = 0; done < bytes.length; ) done += writeSync(OUTPUT, bytes, done);
}

class ParentTensors extends TensorFile {
  constructor(listed: Request['tensors']) {
    const tensors = new Map(
      listed.map(([name, dtype, shape, bytes]) => [name, { name, dtype, shape, bytes, offset: 0 }]),
    );
    super('the model', 0, { tensors, metadata: new Map() });
  }

  async read(entry: TensorEntry, into: Uint8Array, offset = 0): Promise<void> {
    if (into.length === 0) return;
    send({ read: [entry.name, entry.offset + offset, into.length] });
    receive(into);
  }

  async close(): Promise<void> {}
}

/** A config that no architecture here can read leaves the layers to the rules by name. */
function modelOf({ tensors, config, folder }: Request): SourceModel {
  const file = new ParentTensors(tensors);
  const model: SourceModel = {
    label: file.path,
    files: [file],
    tensors: new Map(Array.from(file.tensors, ([name, entry]) => [name, { ...entry, file }])),
    readConfig: async () => (blueprintOf(model, config ?? undefined, false) ? (config as string) : undefined),
    beside: async (name) => (folder === null ? undefined : localFolder(folder).find(name)),
  };
  return model;
}

function optionalText(name: string, value: unknown): string | undefined {
  if (value === undefined || typeof value === 'string') return value;
  throw invalid(name, 'a text', value);
}

async function optionsOf({ options, forms }: Request): Promise<FileOptions> {
  const { include, exclude, bits, maxSize, recipe, calibration, calibrationText, calibrationTokens, ...layerOptions } =
    options;
  return {
    // Those that are only passed on are checked where they are read.
    ...({ include, exclude, bits, maxSize, calibrationTokens } as Partial<FileOptions>),
    layerOptions,
    recipe: typeof recipe === 'string' ? await readRecipe(recipe, {}) : (recipe as FileOptions['recipe']),
    calibrationFile: optionalText('calibration', calibration),
    calibrationText: optionalText('calibrationText', calibrationText),
    formOf: (name) => (Object.hasOwn(forms, name) ? forms[name] : undefined),
  };
}

async function sendLayer(layer: string, { attributes, tensors }: Description): Promise<void> {
  const listed = Object.entries(tensors);
  send(
    { layer, attributes, tensors: listed.map(([role, { dtype, shape }]) => [role, dtype.toUpperCase(), shape]) },
    listed.map(([, { data }]) => bytesOf(data)),
  );
}

async function serve(): Promise<object> {
  const length = Number(receive(Buffer.alloc(8)).readBigUInt64LE());
  const request: Request = JSON.parse(receive(Buffer.alloc(length)).toString());
  const [model, options] = [modelOf(request), await optionsOf(request)];
  const named = Object.keys(options.layerOptions).find((name) => name.startsWith('attention'));
  if (named) throw new DqError('DQ_UNKNOWN_OPTION', `the option ${named} is for Node; here there is integer_attention`);
  try {
    return await quantizeHeld(model, options, sendLayer);
  } catch (error) {
    if (codeOf(error) !== 'DQ_NO_LAYERS' || options.include || request.linears.length === 0) throw error;
    // A model without blocks is all that its user can mean.
    return quantizeHeld(model, { ...options, include: request.linears.map((name) => `${name}.weight`) }, sendLayer);
  }
}

serve().then(
  (report) => send(report),
  (error) => send({ error: [codeOf(error) ?? 'DQ_INTERNAL', messageOf(error)] }),
);
