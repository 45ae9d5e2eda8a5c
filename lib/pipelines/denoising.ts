/** A pipeline's transformer, with its prompts, as a sampler's network. */
import { Buffers } from '../core/buffers.js';
import type { Tensor } from '../core/tensor.js';
import { Pass, type PassInput } from '../models/pass.js';
import type { ModelState } from '../models/state.js';
import type { Network as SamplerNetwork } from '../sampling/denoiser.js';
import type { Conditioning } from './families/family.js';

export interface Conditions {
  /** One for each sample. */
  prompts: readonly Conditioning[];
  /** For guidance. */
  negative: Conditioning | undefined;
}

/** The timesteps move with the picture's size, so a layer that has a range for each takes the nearest. */
export function inputFor(x: Tensor, timestep: number, conditioning: Conditioning): PassInput {
  const input = { ...conditioning, x, timesteps: [timestep], nearestTimestep: true };
  return input;
}

/** `shape` is of one sample. */
export function promptedNetwork(
  model: ModelState,
  shape: readonly number[],
  { prompts, negative }: Conditions,
): SamplerNetwork {
  const { network, device } = model;
  return {
    shape: shape.with(0, prompts.length),
    device,
    batchSize: 1,
    open() {
      const pass = new Pass(model);
      const kept = new Buffers(device);
      return {
        async predict(x, { timestep, firstSample, guided, precision, signal }) {
          // A recorded pass must find its input in one place.
          const latents = await kept.copy('latents', x, signal);
          const run = (conditioning: Conditioning): Promise<Tensor> =>
            pass.recordWhole(
              'text' in conditioning ? conditioning.text.shape.join() : '',
              inputFor(latents, timestep, conditioning),
              signal,
              (activations) => network.finish(pass, activations),
              precision,
            );
          const output = await run(prompts[firstSample] as Conditioning);
          if (!guided) return { output };
          return {
            output: await kept.copy('output', output, signal),
            unconditional: await run(negative as Conditioning),
          };
        },
        [Symbol.dispose]() {
          pass[Symbol.dispose]();
          kept[Symbol.dispose]();
        },
      };
    },
  };
}
