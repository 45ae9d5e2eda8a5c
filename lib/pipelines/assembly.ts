/** All that a pipeline's folder says of it, checked. No weight is in memory. */
import { checkPath } from '../checkpoint/containers/files.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { DqError, show, within } from '../core/errors.js';
import type { Architecture, Network } from '../models/architecture.js';
import { ConfigFields, fieldsOf } from '../models/config-fields.js';
import type { EncoderNetwork } from '../models/tasks/encoder/network.js';
import type { DecoderNetwork, DecoderSizes } from '../models/tasks/pipeline/decoder.js';
import type { DenoiserSizes } from '../models/tasks/pipeline/denoiser.js';
import type { SchedulerConfig } from '../sampling/scheduler-config.js';
import type { EncoderRole, Family } from './families/family.js';
import { familyOf } from './families/index.js';
import { PipelineFolder, SCHEDULER_FILE } from './folder.js';
import { Part } from './part.js';
import { PromptTokenizer } from './prompt-tokenizer.js';

export interface Assembly {
  folder: PipelineFolder;
  family: Family;
  index: ConfigFields;
  scheduler: SchedulerConfig;
  encoders: readonly { role: EncoderRole; part: Part<EncoderNetwork>; tokenizer: PromptTokenizer }[];
  transformer: Part;
  decoder: Part<DecoderNetwork>;
  sizes: DenoiserSizes;
  decoderSizes: DecoderSizes;
}

export function partsOf({ encoders, transformer, decoder }: Assembly): Part[] {
  return [...encoders.map(({ part }) => part), transformer, decoder];
}

async function readConfig(folder: PipelineFolder, part: string, architecture: Architecture): Promise<string> {
  const { text, value } = await folder.readJson(`${part}/config.json`);
  if (!architecture.matches(value))
    throw new DqError(
      'DQ_UNSUPPORTED',
      `the pipeline's ${part} is a ${show(value.model_type ?? value._class_name)}, and it must be one of ${architecture.names.join(', ')}`,
    );
  await within(part, () => architecture.readConfig(new ConfigFields(value)));
  return text;
}

export async function openDecoder(
  folder: PipelineFolder,
  options: HubOptions,
): Promise<Pick<Assembly, 'decoder' | 'decoderSizes'>> {
  const architecture = familyOf(folder).decoder;
  const decoder = await openPart(folder, 'vae', architecture, await readConfig(folder, 'vae', architecture), options);
  return { decoder, decoderSizes: architecture.readConfig(fieldsOf(decoder.config)) };
}

function openPart<Built extends Network>(
  folder: PipelineFolder,
  part: string,
  architecture: Architecture<unknown, Built>,
  config: string,
  options: HubOptions,
  path = folder.pathOf(part),
): Promise<Part<Built>> {
  return within(`the pipeline's ${part}`, () => Part.open(part, path, architecture, config, options));
}

/** It reads every config before it downloads any weights. `transformer` stands in for the folder's own. */
export async function assemble(
  source: string | URL,
  options: HubOptions & { transformer?: string | URL },
): Promise<Assembly> {
  const folder = await PipelineFolder.open(checkPath(source), options);
  const family = familyOf(folder);
  const index = new ConfigFields(folder.index);
  family.check?.(index);
  const scheduler = (await folder.readJson(SCHEDULER_FILE)).value;
  const config = await readConfig(folder, 'transformer', family.transformer);
  await readConfig(folder, 'vae', family.decoder);
  const texts = [];
  for (const role of family.encoders) {
    const own = await readConfig(folder, role.part, role.architecture);
    texts.push({ role, config: own, tokenizer: await PromptTokenizer.read(folder, role.tokenizer, own) });
  }

  const path = options.transformer === undefined ? undefined : checkPath(options.transformer);
  const transformer = await openPart(folder, 'transformer', family.transformer, config, options, path);
  const encoders = [];
  for (const { role, config: own, tokenizer } of texts) {
    const architecture = role.architecture as Architecture<unknown, EncoderNetwork>;
    encoders.push({ role, tokenizer, part: await openPart(folder, role.part, architecture, own, options) });
  }
  const { decoder, decoderSizes } = await openDecoder(folder, options);
  const sizes = await within('transformer', () => family.sizesOf(fieldsOf(transformer.config)));
  if (sizes.channels !== decoderSizes.channels)
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `the pipeline's transformer makes latents of ${sizes.channels} channels, and its vae takes ${decoderSizes.channels}`,
    );
  return { folder, family, index, scheduler, encoders, transformer, decoder, sizes, decoderSizes };
}
