/** The metadata keys of our checkpoints. docs/reference/file-format.md defines the format. */
import { crc32 } from 'node:zlib';

/** The newest that is read. */
export const FORMAT_VERSION = 2;

/** A file gets the lowest version that has all of its layers, so that older releases open it if they can. */
export function versionFor(layers: readonly { attributes: object; tensors: readonly string[] }[]): number {
  const hasIntegerTokens = (attributes: object): boolean =>
    'activationFormat' in attributes && attributes.activationFormat !== 'float';
  return layers.some(({ attributes, tensors }) => tensors.includes('offsets') && hasIntegerTokens(attributes)) ? 2 : 1;
}

const KEY_PREFIX = 'dq.';
export const VERSION_KEY = 'dq.format_version';
export const LAYERS_KEY = 'dq.layers';
export const CONFIG_KEY = 'dq.config';
export const CHECKSUMS_KEY = 'dq.checksums';

/** Present in a file that is not a model's layers. */
export const CONTENT_KEY = 'dq.content';
export type Content = 'layers' | 'calibration' | 'shard' | 'tuning';
export const SHARD_KEY = 'dq.shard';
export const RECIPE_KEY = 'dq.recipe';
export const SOURCE_KEY = 'dq.source';
/** The U8 tensors that hold the files which came with a model's weights. */
export const TEXT_TENSORS = {
  tokenizer: 'dq.tokenizer',
  scheduler: 'dq.scheduler',
  tokenizerConfig: 'dq.tokenizer_config',
  chatTemplate: 'dq.chat_template',
  generationConfig: 'dq.generation_config',
  sentenceConfig: 'dq.sentence_config',
} as const;

export type TextName = keyof typeof TEXT_TENSORS;
export type ModelTexts = Partial<Record<TextName, string>>;
export const TEXT_NAMES = Object.keys(TEXT_TENSORS) as TextName[];

export function tensorName(layer: string, role: string): string {
  return `${layer}.${role}`;
}

/** Covers the layer list and the config. It is stored among the checksums, under the metadata's own key. */
export function metadataChecksum(metadata: ReadonlyMap<string, string>): number {
  return crc32(`${metadata.get(LAYERS_KEY) ?? ''}${metadata.get(CONFIG_KEY) ?? ''}`);
}

/** The entries that came with a model, the recipe that it was quantized by, and the samples of its source. */
export function foreignMetadata(files: readonly { metadata: ReadonlyMap<string, string> }[]): Map<string, string> {
  return new Map(
    files
      .flatMap((file) => [...file.metadata])
      .filter(([key]) => key === RECIPE_KEY || key === SOURCE_KEY || !key.startsWith(KEY_PREFIX)),
  );
}
