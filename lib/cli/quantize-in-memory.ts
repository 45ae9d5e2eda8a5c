/** `quantize` for what only a running model knows: a UNet's convolutions, and the codes of attention. */
import { access, constants, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { checkPath, refuseOverwriting, withFileErrors } from '../checkpoint/containers/files.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { withModel } from '../checkpoint/sources/source-model.js';
import { DqError, show } from '../core/errors.js';
import { FloatLinear } from '../layers/float-layer.js';
import { loadedOf, quantizeDiffusion } from '../models/diffusion-models.js';
import { storedBytesOf } from '../models/parts.js';
import type { AttentionOptions, DiffusionQuantizeOptions } from '../models/tasks/diffusion/options.js';
import type { FinishedLayers } from '../quantize/finished-layers.js';
import type { ModelReport } from '../quantize/quantize-checkpoint.js';
import { meanBitsPerWeight, sumOf } from '../quantize/summary.js';
import { isQuantized, openDiffusion } from './diffusion-models.js';
import { attentionOptions, methodOptions } from './flags.js';

const REFUSED = {
  include: '--include',
  calibration: '--calibration',
  calibrationText: '--calibration-text',
  unsignedLayers: '--unsigned-layers',
  shard: '--shard',
};

type Flags = AttentionOptions &
  Partial<Record<keyof typeof REFUSED, unknown>> & {
    output: string;
    exclude?: readonly string[];
    calibrationTokens?: number;
  };

/** Before a long run. Returns the size of the inputs' files. */
export async function checkOutput(output: string, inputs: readonly string[], hub: HubOptions): Promise<number> {
  await withFileErrors('write', output, () => access(dirname(output), constants.W_OK));
  let bytes = 0;
  for (const input of inputs) {
    const files = await withModel(checkPath(input), hub, async (model) => model.files);
    await refuseOverwriting(
      output,
      files.map(({ path }) => path),
    );
    bytes += sumOf(files, ({ size }) => size);
  }
  return bytes;
}

export async function quantizeInMemory(
  input: string,
  flags: Flags,
  finished: FinishedLayers,
  hub: HubOptions,
  onProgress: (fraction: number) => void,
): Promise<ModelReport> {
  const refused = Object.entries(REFUSED).find(([name]) => flags[name as keyof typeof REFUSED] !== undefined);
  if (refused) throw new DqError('DQ_UNSUPPORTED', `${refused[1]} does not go with a UNet or with --attention-bits`);
  const { exclude, calibrationTokens } = flags;
  const [output, { signal }] = [checkPath(flags.output), hub];
  const inputBytes = await checkOutput(output, [input], hub);
  const model = await openDiffusion(input, hub);
  if (isQuantized(model))
    throw new DqError('DQ_WRONG_FORMAT', `${show(input)} is already quantized; start from the float checkpoint`);
  const options = {
    ...methodOptions(flags),
    ...attentionOptions(flags),
    exclude,
    calibrationTokens,
    signal,
    onProgress,
  };
  const layers = await quantizeDiffusion(model, options as DiffusionQuantizeOptions, finished);
  await model.save(output, { signal });
  await finished.remove();
  const loaded = loadedOf(model);
  const floatLayers = [...loaded.layers.values()].filter((layer) => layer instanceof FloatLinear);
  return {
    inputBytes,
    outputBytes: (await stat(output)).size,
    bitsPerWeight: meanBitsPerWeight(layers),
    layers,
    resumedLayers: finished.reused,
    keptTensors: loaded.tensors.size + sumOf(floatLayers, ({ bias }) => (bias ? 2 : 1)),
    keptBytes: storedBytesOf(loaded) - sumOf(layers, ({ bytes }) => bytes),
    warnings: [],
  };
}
