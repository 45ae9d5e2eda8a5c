/** A model's passes on users' tensors. */

import { DqError, show, throwIfAborted } from '../../../core/errors.js';
import { checkOptionNames, finiteNumber, invalid, optionalSignal, trueOrFalse } from '../../../core/options.js';
import { checkTensor, emptyTensor, type Tensor } from '../../../core/tensor.js';
import { samplerStep } from '../../../ops/rearrange.js';
import { type Denoiser, type Precision, registerNetwork } from '../../../sampling/denoiser.js';
import { series } from '../../../sampling/levels.js';
import { type Loaded, outlineOf } from '../../diffusion/family.js';
import type { DenoiserOptions, PassOptions } from './options.js';
import { passesOf, refuseGuidance, samplerNetwork } from './sampling.js';

type Timesteps = number | readonly number[];

async function runPass(
  loaded: Loaded,
  x: Tensor,
  timestep: Timesteps,
  labels: readonly number[],
  channels: number,
  precision: Precision,
  { signal, nearestTimestep }: PassOptions,
): Promise<Tensor> {
  const { sampleShape, device, classes } = outlineOf(loaded);
  using passes = passesOf(loaded);
  const shape = [labels.length, ...sampleShape];
  if (checkTensor('x', x, device).shape.join() !== shape.join())
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `${classes > 0 ? `with ${labels.length} labels, ` : ''}x must have shape ${show(shape)}, got ${show(x.shape)}`,
    );
  if (Array.isArray(timestep) && timestep.length !== labels.length)
    throw invalid('timestep', `a number, or an array of ${labels.length}`, timestep);
  const timesteps = series(labels.length, (index) =>
    finiteNumber('timestep', Array.isArray(timestep) ? timestep[index] : timestep),
  );
  throwIfAborted(signal);
  if (labels.length === 0) return emptyTensor(shape.with(1, channels), 'f32', device);
  // A sampler's step reads any dtype, on either device.
  const widened = passes.take('x', shape);
  await samplerStep(
    widened,
    { byOutput: 1 },
    { seed: 0, firstSample: 0, step: 0 },
    { output: await passes.copy('given', x, signal) },
    signal,
  );
  const output = await passes.run({ x: widened, timesteps, labels, nearestTimestep }, channels, precision, signal);
  const result = emptyTensor(output.shape, 'f32', device);
  await result.copyFrom(output, { signal });
  return result;
}

function checkOptions(options: PassOptions, names: readonly string[], owner: string): PassOptions {
  checkOptionNames(options, ['nearestTimestep', ...names], owner);
  return {
    signal: optionalSignal(options.signal),
    nearestTimestep: trueOrFalse('nearestTimestep', options.nearestTimestep ?? false),
  };
}

/** With all output channels. */
export function forwardOnce(
  loaded: Loaded,
  x: Tensor,
  timestep: Timesteps,
  labels: readonly number[],
  options: PassOptions,
): Promise<Tensor> {
  return runPass(
    loaded,
    x,
    timestep,
    labels,
    outlineOf(loaded).outChannels,
    {},
    checkOptions(options, ['signal'], 'forward'),
  );
}

/** With one sample for each label. `current` gives the model as it is at the time. */
export function denoiserOf(current: () => Loaded, labels: readonly number[], options: DenoiserOptions): Denoiser {
  const { nearestTimestep } = checkOptions(options, [], 'denoiser');
  const { sampleShape, device, classes } = outlineOf(current());
  const call: Denoiser = async (x, { timestep, conditional, firstSample, activationBits, signal }) => {
    if (!conditional && classes === 0) refuseGuidance();
    const chosen = labels.slice(firstSample, firstSample + (checkTensor('x', x, device).shape[0] ?? 0));
    return runPass(
      current(),
      x,
      timestep,
      conditional ? chosen : chosen.fill(classes),
      sampleShape[0] as number,
      { activationBits },
      { signal, nearestTimestep },
    );
  };
  return registerNetwork(call, samplerNetwork(current, labels, nearestTimestep));
}
