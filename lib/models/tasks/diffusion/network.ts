/** What a diffusion model adds to a network. */
import { DqError } from '../../../core/errors.js';
import { Tensor } from '../../../core/tensor.js';
import type { Precision } from '../../../sampling/denoiser.js';
import type { Presets } from '../../../tuning/options.js';
import type { Network } from '../../architecture.js';
import type { Pass, PassInput } from '../../pass.js';
import type { ModelState } from '../../state.js';

const MAX_SIDE = 4096;

/** With more labels than samples, the samples are repeated. */
export interface NoisyInput extends PassInput {
  x: Tensor;
  timesteps: readonly number[];
  labels: readonly number[];
}

export interface DiffusionNetwork<Activations = unknown> extends Network<NoisyInput, Activations> {
  /** [channels, height, width] */
  readonly sampleShape: readonly number[];
  readonly outChannels: number;
  /** The label of this number is no class, so it is 0 for a model with no labels. */
  readonly classes: number;
  /** What a sample counts as, for batches and amounts of data. */
  readonly tokens: number;
  /** From its config. */
  readonly name: unknown;
  readonly presets: Presets;
  /** The first `channels` of the output, [labels, channels, height, width]. Default: as many as a sample has. */
  finish(pass: Pass, activations: Activations, channels?: number): Promise<Tensor>;
}

export type DiffusionState = ModelState<DiffusionNetwork>;

/** One whole pass. The result is valid until the next. */
export async function denoise(
  network: DiffusionNetwork,
  pass: Pass,
  input: NoisyInput,
  { channels, precision, signal }: { channels?: number; precision?: Precision; signal?: AbortSignal },
): Promise<Tensor> {
  const activations = await pass.embed(input, signal, precision);
  return pass.record(`${input.labels.length} ${channels}`, async () => {
    await pass.runBlocks(activations);
    return network.finish(pass, activations, channels);
  });
}

export function checkSide(side: number): number {
  if (side > MAX_SIDE) throw new DqError('DQ_LIMIT_EXCEEDED', `sample_size is ${side}; the limit is ${MAX_SIDE}`);
  return side;
}

/** The cosines and sines of each timestep times falling frequencies, whose last is 10,000^-((half - 1) / (half - shift)). */
export function timeFeatures(
  timesteps: readonly number[],
  width: number,
  shift: number,
  cosinesFirst: boolean,
): Tensor {
  const half = width / 2;
  const features = Tensor.zeros([timesteps.length, width]);
  const { data } = features;
  for (const [row, timestep] of timesteps.entries()) {
    const start = row * width;
    if (timestep === timesteps[row - 1]) {
      data.copyWithin(start, start - width, start);
      continue;
    }
    for (let index = 0; index < half; index++) {
      const angle = timestep * 10000 ** (-index / (half - shift));
      data[start + index + (cosinesFirst ? 0 : half)] = Math.cos(angle);
      data[start + index + (cosinesFirst ? half : 0)] = Math.sin(angle);
    }
  }
  return features;
}
