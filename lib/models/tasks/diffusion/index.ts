/** Quantizes a diffusion model's blocks, calibrated on its own runs. */

import { invalid, isRecord, wholeNumber } from '../../../core/options.js';
import { Tensor } from '../../../core/tensor.js';
import { missingCalibration, type QuantizeOptions } from '../../../methods/index.js';
import { stageOf } from '../../../methods/method.js';
import { type AttentionSite, SITE_PARTS, siteTensorName } from '../../../ops/attention-site.js';
import type { Linear } from '../../../ops/table.js';
import type { FinishedLayers } from '../../../quantize/finished-layers.js';
import type { LayerReport } from '../../../quantize/layer-quantizer.js';
import { type Schedule, scheduleOf } from '../../../sampling/schedule.js';
import { type Loaded, outlineOf } from '../../diffusion/family.js';
import { type Sources, sourcesOf } from '../../diffusion/passes.js';
import { CALIBRATION_TOKENS, type CalibrationRun, chooseLayers, demandOf, quantizeLayers } from '../../quantize.js';
import { checkAttention, measureRanges } from './attention-ranges.js';
import type { DiffusionQuantizeOptions } from './options.js';
import { ownStates } from './sampling.js';

interface Checked {
  layerOptions: QuantizeOptions;
  attention: ReturnType<typeof checkAttention>;
  /** 0 if nothing uses any. */
  tokens: number;
  schedule: Schedule | undefined;
}

export function checkQuantizeOptions(options: DiffusionQuantizeOptions): Checked {
  if (!isRecord(options)) throw invalid('the options of quantize', 'an object', options);
  const {
    sampler,
    calibrationTokens = CALIBRATION_TOKENS,
    exclude: _exclude,
    attentionBits,
    attentionRanges,
    ...layerOptions
  } = options as DiffusionQuantizeOptions;
  const attention = checkAttention({ attentionBits, attentionRanges });
  const ofLayers = demandOf(layerOptions);
  const demand = attention && attention.kind !== 'dynamic' ? 'required' : ofLayers;
  wholeNumber('calibrationTokens', calibrationTokens, 0, 2 ** 24);
  if (demand === 'required' && calibrationTokens === 0)
    throw missingCalibration(layerOptions, 'calibrationTokens must be above 0');
  return {
    layerOptions,
    attention,
    tokens: demand === 'unused' ? 0 : calibrationTokens,
    schedule: sampler === undefined ? undefined : scheduleOf(sampler),
  };
}

/** Returns what is new. The model stays as it is. */
export async function quantizeBlocks(
  loaded: Loaded,
  options: DiffusionQuantizeOptions,
  usualSchedule: () => Schedule,
  finished?: FinishedLayers,
): Promise<{ layers: Map<string, Linear>; tensors: Map<string, Tensor>; reports: LayerReport[] }> {
  const { layerOptions, attention, tokens, schedule } = checkQuantizeOptions(options);
  const { family, network } = loaded;
  const [blocks, outline, plain] = [family.blocksOf(network), outlineOf(loaded), sourcesOf(loaded)];
  const chosen = chooseLayers(
    loaded.layers,
    blocks.flatMap(({ layers }) => layers),
    options.exclude,
    outline.device,
  );
  // An attention is quantized with its layers.
  const sites = new Map<string, AttentionSite>();
  for (const { attention: name } of blocks) {
    if (attention && name && chosen.some((layer) => layer.startsWith(`${name}.`)))
      sites.set(name, { bits: Tensor.from([attention.bits]) });
  }

  let pass: CalibrationRun | undefined;
  if (tokens > 0) {
    const { seed = 0, signal, onProgress } = stageOf(layerOptions, 0, 0.3);
    // Mirrored, so that the seeds that people sample with are held out.
    const states = await ownStates(loaded, schedule ?? usualSchedule(), tokens, {
      seed: ~seed >>> 0,
      signal,
      onProgress,
    });
    const siteFor: Sources['siteFor'] = async (name, qkv, heads) => {
      const site = sites.get(name);
      if (!site || !attention) return plain.siteFor(name, qkv, heads);
      return attention.kind === 'dynamic'
        ? site
        : Object.assign(site, await measureRanges(qkv, heads, states.timesteps, attention.bits, attention.kind));
    };
    const run: CalibrationRun['run'] = (layerFor) =>
      family.passesOf(network, { layerFor, siteFor }).run(states, 1, {}, signal);
    pass = { run, timesteps: states.timesteps, tokensEach: outline.tokens };
  }
  const { layers, reports } = await quantizeLayers(
    loaded.layers,
    chosen,
    stageOf(layerOptions, pass ? 0.3 : 0, 1),
    pass,
    finished,
  );
  const tensors = new Map<string, Tensor>();
  for (const [name, site] of sites) {
    for (const part of SITE_PARTS) if (site[part]) tensors.set(siteTensorName(name, part), site[part]);
  }
  return { layers, tensors, reports };
}
