/** Finds a model's weight files and config, from a file, an index, a folder or a hub name. */
import { basename, dirname, join, posix } from 'node:path';
import { DqError, show } from '../../core/errors.js';
import { packageRoot } from '../../core/load-addon.js';
import { isRecord } from '../../core/options.js';
import { statIfExists } from '../containers/files.js';
import { readJsonFile } from '../containers/json.js';
import { refuseKnownExtensions } from '../containers/sniff.js';
import { HUB_PREFIX, HubFolder, type HubOptions, parseHubName } from './hub/hub-folder.js';
import { ifDownloaded, localFolder, type ModelFolder, staysInside } from './model-folder.js';

/** All that a tokenizer's folder may hold. */
export const TOKENIZER_FILES = [
  'tokenizer.json',
  'tokenizer_config.json',
  'special_tokens_map.json',
  'added_tokens.json',
  'vocab.json',
  'merges.txt',
  'chat_template.jinja',
] as const;

/** All that is ever read beside a model's weights. */
const SIDE_FILES = [
  'config.json',
  'model_index.json',
  '../model_index.json',
  'scheduler_config.json',
  '../scheduler/scheduler_config.json',
  ...TOKENIZER_FILES,
  'generation_config.json',
  'modules.json',
  '1_Pooling/config.json',
  'sentence_bert_config.json',
  'config_sentence_transformers.json',
  'adapter_config.json',
  'quantization_config.json',
  'quantize_config.json',
  'quant_config.json',
  'orbitquant_manifest.json',
  'orbitquant_codebooks.safetensors',
  'orbitquant_rotations.safetensors',
  'model.safetensors',
  'unquantized_layers.safetensors',
] as const;

export type SideFile = (typeof SIDE_FILES)[number];

export interface ModelFiles {
  weights: string[];
  /** The file that lists them, if there are several, and the tensors that it promises. */
  index?: string;
  indexed: string[];
  /** The text of config.json. */
  readConfig(): Promise<string | undefined>;
  /** The local path of a file beside the weights, which this may download. */
  beside(name: SideFile): Promise<string | undefined>;
}

const INDEX_SUFFIX = '.index.json';
// As transformers and diffusers name them.
const USUAL_NAMES = ['model.safetensors', 'diffusion_pytorch_model.safetensors'].flatMap((name) => [
  name,
  name + INDEX_SUFFIX,
]);
const FILE_NAME = /\.(safetensors|json|gguf)$/;
/** As llama.cpp names the parts of one model. */
const GGUF_PART = /-\d{5}(-of-(\d{5})\.gguf)$/;
const MODEL_CONFIG_KEYS = ['model_type', 'architectures', '_class_name'];
/** Where a diffusers pipeline keeps its denoiser. */
const TRANSFORMER_FOLDER = 'transformer/';
const UNET_FOLDER = 'unet/';
/** The models that come with the package. */
export const BUNDLED = { dit: 'bundled:dit', unet: 'bundled:unet' } as const;
/** An older Nunchaku model is a folder of these two, with no index. */
const NUNCHAKU_FILES = ['transformer_blocks.safetensors', 'unquantized_layers.safetensors'] as const;

export function bundledFolder(kind: string): string {
  // Bundled as an ES module there is no package to look in.
  return join(typeof __dirname === 'string' ? packageRoot() : '.', 'models', `fashion-${kind}`);
}

function unbundled(input: string): string {
  const kind = Object.entries(BUNDLED).find(([, name]) => name === input)?.[0];
  return kind === undefined ? input : bundledFolder(kind);
}

/** Itself, unless it is one part of a GGUF model. */
function partsOf(name: string): string[] {
  const length = Number(GGUF_PART.exec(name)?.[2] ?? 0);
  if (length === 0) return [name];
  return Array.from({ length }, (_, index) => name.replace(GGUF_PART, `-${String(index + 1).padStart(5, '0')}$1`));
}

async function findEntry(folder: ModelFolder, subfolder: string): Promise<string> {
  const has = async (name: string): Promise<boolean> =>
    (await ifDownloaded(folder.find(subfolder + name))) !== undefined;
  // An orbitquant artifact has a model_index.json too.
  if ((await has('model_index.json')) && !(await has('orbitquant_manifest.json'))) {
    const holds = (own: string): Promise<boolean> => has(`${own}config.json`);
    if (!(await holds(TRANSFORMER_FOLDER)) && (await holds(UNET_FOLDER)))
      return findEntry(folder, subfolder + UNET_FOLDER);
    // The first DDPM pipelines keep all their files in one folder.
    if ((await holds(TRANSFORMER_FOLDER)) || !(await holds('')))
      return findEntry(folder, subfolder + TRANSFORMER_FOLDER);
  }
  for (const name of USUAL_NAMES) if (await has(name)) return subfolder + name;

  const label = subfolder === '' ? folder.label : `${folder.label}/${subfolder}`;
  const names = (await folder.list(subfolder)).filter((name) => !name.startsWith('.')).sort();
  if (NUNCHAKU_FILES.every((name) => names.includes(name))) return subfolder + NUNCHAKU_FILES[0];
  const indexes = names.filter((name) => name.includes('.safetensors.index.') && name.endsWith('.json'));
  const ggufs = names.filter((name) => name.endsWith('.gguf')).map((name) => partsOf(name)[0] as string);
  const candidates =
    [indexes, names.filter((name) => name.endsWith('.safetensors')), [...new Set(ggufs)]].find(
      ({ length }) => length > 0,
    ) ?? [];
  if (candidates.length > 1) {
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `${show(label)} holds several checkpoints and no one index; name one of ${show(candidates)}`,
    );
  }
  const [only] = candidates;
  if (only?.endsWith('.gguf')) return subfolder + only;
  if (only !== undefined && !/-\d+-of-0*([2-9]|[1-9]\d+)\./.test(only)) return subfolder + only;
  if (only !== undefined)
    throw new DqError(
      'DQ_NOT_FOUND',
      `${show(label)} holds the shard ${show(only)}, but not the others or their index`,
    );
  refuseKnownExtensions(names, label);
  throw new DqError(
    'DQ_NOT_FOUND',
    `${show(label)} has no safetensors file and no GGUF; name the file, or the folder that holds it`,
  );
}

async function findRequired(folder: ModelFolder, name: string): Promise<string> {
  const path = await folder.find(name);
  if (path === undefined) throw new DqError('DQ_NOT_FOUND', `${show(folder.label)} has no file ${show(name)}`);
  return path;
}

async function readIndex(
  folder: ModelFolder,
  name: string,
): Promise<Pick<ModelFiles, 'weights' | 'index' | 'indexed'>> {
  const path = await findRequired(folder, name);
  const shardOf = (await readJsonFile(path)).value.weight_map;
  if (!isRecord(shardOf))
    throw new DqError('DQ_WRONG_FORMAT', `${show(path)} is not a safetensors index: it has no weight_map`);
  const weights: string[] = [];
  for (const shard of [...new Set(Object.values(shardOf))].sort()) {
    if (typeof shard !== 'string' || !staysInside(shard)) {
      throw new DqError(
        'DQ_CORRUPT_FILE',
        `${show(path)} names the shard ${show(shard)}, which is not a file inside the model's folder`,
      );
    }
    weights.push(await findRequired(folder, posix.join(posix.dirname(name), shard)));
  }
  return { weights, index: path, indexed: Object.keys(shardOf) };
}

async function resolveInput(input: string, options: HubOptions): Promise<[folder: ModelFolder, entry: string]> {
  if (input.startsWith(HUB_PREFIX)) {
    const { repo, path, revision } = parseHubName(input);
    const folder = new HubFolder(repo, revision, options);
    return [folder, FILE_NAME.test(path) ? path : await findEntry(folder, path && `${path}/`)];
  }
  const stats = await statIfExists(input);
  if (stats === undefined) {
    throw new DqError('DQ_NOT_FOUND', `${show(input)} does not exist; a model is a file, a folder, or hf:owner/name`);
  }
  const folder = localFolder(stats.isDirectory() ? input : dirname(input));
  return [folder, stats.isDirectory() ? await findEntry(folder, '') : basename(input)];
}

/** Beside a loose file, config.json may be anyone's, and must not end up in the output unless it is a model's. */
async function readConfig(path: string | undefined, loose: boolean): Promise<string | undefined> {
  if (path === undefined) return undefined;
  if (!loose) return (await readJsonFile(path)).text;
  const config = await readJsonFile(path).catch(() => undefined);
  return config && MODEL_CONFIG_KEYS.some((key) => key in config.value) ? config.text : undefined;
}

/** A config that lies beside a GGUF file may be another model's. */
export function holdsOwnConfig(input: string): boolean {
  return /\.gguf(@|$)/.test(input);
}

/** A look at what kind of model it is, which downloads no weights. A bad config is left for `readConfig` to judge. */
export async function peekConfig(given: string, options: HubOptions): Promise<Record<string, unknown> | undefined> {
  const input = unbundled(given);
  if (holdsOwnConfig(input)) return undefined;
  const remote = input.startsWith(HUB_PREFIX) ? parseHubName(input) : undefined;
  const isFile = remote ? FILE_NAME.test(remote.path) : !(await statIfExists(input))?.isDirectory();
  const folder = remote
    ? new HubFolder(remote.repo, remote.revision, options)
    : localFolder(isFile ? dirname(input) : input);
  const start = remote === undefined ? '' : isFile ? posix.dirname(remote.path) : remote.path;
  for (const subfolder of isFile ? [''] : ['', TRANSFORMER_FOLDER, UNET_FOLDER]) {
    const path = await ifDownloaded(folder.find(posix.join(start, subfolder, 'config.json')));
    if (path !== undefined) return (await readJsonFile(path).catch(() => undefined))?.value;
  }
  return undefined;
}

/** The files on this machine that opening a model may read. It downloads nothing, and leaves errors to `locateModel`. */
export async function localFilesOf(input: string): Promise<string[]> {
  if (input.startsWith(HUB_PREFIX)) {
    const { repo, revision } = parseHubName(input);
    return new HubFolder(repo, revision, {}).cache.allFiles();
  }
  try {
    const [folder, entry] = await resolveInput(unbundled(input), {});
    // Other weights count only for an orbitquant artifact, whose manifest has their checksum.
    const isArtifact = await folder.find(posix.join(posix.dirname(entry), 'orbitquant_manifest.json'));
    const sides = SIDE_FILES.filter((name) => isArtifact || !name.endsWith('.safetensors'));
    const names = [entry, ...sides.map((name) => posix.join(posix.dirname(entry), name))];
    const found = await Promise.all(names.map((name) => folder.find(name)));
    const { weights = [] } = await locateModel(input).catch(() => ({}) as Partial<ModelFiles>);
    return [...found.filter((path) => path !== undefined), ...weights];
  } catch {
    return [];
  }
}

export async function locateModel(input: string, options: HubOptions = {}): Promise<ModelFiles> {
  const [folder, entry] = await resolveInput(unbundled(input), options);
  const isIndex = entry.endsWith('.json');
  const files = isIndex ? await readIndex(folder, entry) : { weights: [] as string[], indexed: [] };
  for (const name of isIndex ? [] : partsOf(entry)) files.weights.push(await findRequired(folder, name));
  const loose = input.endsWith(entry) && !USUAL_NAMES.includes(entry);
  const beside = async (name: string): Promise<string | undefined> => {
    const path = posix.join(posix.dirname(entry), name);
    return folder instanceof HubFolder && !staysInside(path) ? undefined : folder.find(path);
  };
  const second = !loose && posix.basename(entry) === NUNCHAKU_FILES[0] ? await beside(NUNCHAKU_FILES[1]) : undefined;
  if (second) files.weights.push(second);
  let config: Promise<string | undefined> | undefined;
  return {
    ...files,
    beside,
    readConfig: () => (config ??= beside('config.json').then((path) => readConfig(path, loose))),
  };
}
