import type { HubOptions } from '../../checkpoint/sources/hub/hub-folder.js';
import { readScheduler } from '../../checkpoint/sources/scheduler-files.js';
import { withModel } from '../../checkpoint/sources/source-model.js';
import { show, within } from '../../core/errors.js';
import { type Parts, readParts } from '../parts.js';
import type { Family, Loaded } from './family.js';

/** How to read one kind of model from what diffusers saved, in float or quantized. */
export interface Reader<Config, Network> {
  family: Family<Network>;
  readConfig(text: string): Config;
  buildNetwork(parts: Parts, config: Config, signal?: AbortSignal): Promise<Network>;
}

export function loadModel<Config, Network>(
  { family, readConfig, buildNetwork }: Reader<Config, Network>,
  source: string,
  options: HubOptions,
): Promise<Loaded<Network>> {
  return withModel(source, options, async (model) => {
    const { parts, config, text, quantized } = await readParts(model, readConfig, options.signal);
    const network = await within(show(model.label), async () => {
      const built = await buildNetwork(parts, config, options.signal);
      for (const { attention } of family.blocksOf(built)) if (attention) await parts.attentionSite(attention);
      return built;
    });
    const scheduler = await (quantized ? quantized.readScheduler() : readScheduler(model));
    return { family, network, layers: parts.layers, tensors: parts.tensors, config: text, scheduler };
  });
}
