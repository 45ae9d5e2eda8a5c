/** Opens a diffusion model of whichever kind its config says. */

import { parseJsonObject } from '../checkpoint/containers/json.js';
import { openQuantized } from '../checkpoint/quantized-model.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { withModel } from '../checkpoint/sources/source-model.js';
import { isDitConfig } from '../models/architectures/dit-config.js';
import { isUnetConfig } from '../models/architectures/unet-config.js';
import type { Loaded } from '../models/diffusion/family.js';
import { loadModel } from '../models/diffusion/load.js';
import { loadedOf } from '../models/diffusion-models.js';
import { type Dit, wrapDit } from '../models/dit/index.js';
import { DIT } from '../models/dit/load.js';
import { denoiserOf } from '../models/tasks/diffusion/calls.js';
import { type Unet, wrapUnet } from '../models/unet/index.js';
import { UNET } from '../models/unet/load.js';
import type { Denoiser } from '../sampling/denoiser.js';

export type Model = Dit | Unet;

export function isDiffusionConfig(config: Record<string, unknown>): boolean {
  return isDitConfig(config) || isUnetConfig(config);
}

/** For a file of ours, the one inside it. */
export function configOf(input: string, hub: HubOptions): Promise<Record<string, unknown>> {
  return withModel(input, hub, async (model) => {
    const text = await ((await openQuantized(model, { signal: hub.signal })) ?? model).readConfig();
    return parseJsonObject(text ?? '{}', 'config.json');
  });
}

export function isQuantized(model: Model): boolean {
  return Object.keys(model.layers).length > 0;
}

export function wrapModel(loaded: Loaded): Model {
  return loaded.family === UNET.family ? wrapUnet(loaded) : wrapDit(loaded);
}

export async function openDiffusion(input: string, hub: HubOptions): Promise<Model> {
  return wrapModel(
    await (isUnetConfig(await configOf(input, hub)) ? loadModel(UNET, input, hub) : loadModel(DIT, input, hub)),
  );
}

/** A model with no classes takes only their count. */
export function denoiserFor(model: Model, labels: readonly number[], nearestTimestep?: boolean): Denoiser {
  return denoiserOf(() => loadedOf(model), labels, { nearestTimestep });
}
