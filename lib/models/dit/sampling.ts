/** A DiT as a sampler's denoiser, and the states of its own runs as calibration data. */
import { elementCount } from '../../core/dtype.js';
import { unsupported } from '../../core/errors.js';
import type { JobOptions } from '../../core/jobs.js';
import { Tensor, viewOf } from '../../core/tensor.js';
import type { Network as SamplerNetwork } from '../../sampling/denoiser.js';
import { series } from '../../sampling/levels.js';
import { Runner } from '../../sampling/runner.js';
import type { Schedule } from '../../sampling/schedule.js';
import type { Linear } from '../parts.js';
import { isBundled, loadScorers } from './bundled.js';
import type { DitConfig } from './config.js';
import type { Loaded } from './load.js';
import { type Inputs, Passes } from './network.js';

/** Before guidance doubles them. More would gain no speed, and push a small model's activations out of the cache. */
const TOKENS_AT_ONCE = { cpu: 1024, gpu: 8192 };

export function sampleShapeOf({ inChannels, grid, patchSize }: DitConfig): number[] {
  return [inChannels, grid * patchSize, grid * patchSize];
}

export function passesOf({ network, layers }: Loaded): Passes {
  return new Passes(network, (name) => layers.get(name) as Linear);
}

/** Labels for so many samples, spread over the classes. */
export function spreadLabels(samples: number, classes: number): number[] {
  return series(samples, (index) => (samples >= classes ? index % classes : Math.floor((index * classes) / samples)));
}

/** A run uses the model as `current` gives it at the run's first step. */
export function samplerNetwork(current: () => Loaded, labels: readonly number[]): SamplerNetwork {
  const { config, positions } = current().network;
  const { inChannels, outChannels, classes, grid } = config;
  // With twice as many, the second half is a learned variance, which no sampler here uses.
  if (outChannels !== inChannels && outChannels !== 2 * inChannels)
    throw unsupported(`sampling with ${inChannels} channels in and ${outChannels} out`);
  return {
    shape: [labels.length, ...sampleShapeOf(config)],
    device: positions.device,
    batchSize: Math.ceil(TOKENS_AT_ONCE[positions.device === 'cpu' ? 'cpu' : 'gpu'] / (grid * grid)),
    scorers: isBundled(config) ? () => loadScorers(labels) : undefined,
    open() {
      const passes = passesOf(current());
      return {
        async predict(x, { timestep, firstSample, guided, precision, signal }) {
          const own = labels.slice(firstSample, firstSample + (x.shape[0] as number));
          // Both halves of guidance in one pass, which reads the weights once.
          const all = guided ? [...own, ...own.map(() => classes)] : own;
          const both = await passes.run(
            { x, labels: all, timesteps: all.map(() => timestep) },
            inChannels,
            precision,
            signal,
          );
          return {
            output: viewOf(both, 0, x.shape),
            unconditional: guided ? viewOf(both, elementCount(x.shape), x.shape) : undefined,
          };
        },
        [Symbol.dispose]: () => passes[Symbol.dispose](),
      };
    },
  };
}

/** Every state of as many runs as make up `tokens`. Where there is guidance, every other one has no class. */
export async function ownInputs(
  loaded: Loaded,
  schedule: Schedule,
  tokens: number,
  options: JobOptions & { seed: number },
): Promise<Inputs> {
  const { config } = loaded.network;
  const runs = Math.ceil(tokens / config.grid ** 2 / schedule.steps.length);
  const classes = spreadLabels(runs, config.classes);
  const network = samplerNetwork(() => loaded, classes);
  using runner = new Runner(schedule, [network], options);
  runner.expectRuns(1);
  const x = Tensor.zeros([runs * runner.stepCount, ...sampleShapeOf(config)]);
  const [timesteps, labels]: [number[], number[]] = [[], []];
  for (let state of await runner.startAll()) {
    for (const [index, { timestep }] of schedule.steps.entries()) {
      x.data.set(state.x.data, labels.length * elementCount(x.shape.slice(1)));
      for (let run = state.firstSample; run < state.firstSample + (state.shape[0] as number); run++) {
        timesteps.push(timestep);
        labels.push(
          schedule.guidance[index] !== 1 && (run + index) % 2 === 1 ? config.classes : (classes[run] as number),
        );
      }
      if (index + 1 < runner.stepCount) state = await runner.step(state, () => [network, {}]);
    }
  }
  return { x, timesteps, labels };
}
