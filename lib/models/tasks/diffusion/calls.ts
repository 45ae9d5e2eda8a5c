/** A model's passes on users' tensors. */

import { DqError, show, throwIfAborted } from '../../../core/errors.js';
import { checkOptionNames, finiteNumber, invalid, optionalSignal, trueOrFalse } from '../../../core/options.js';
import { checkTensor, emptyTensor, type Tensor } from '../../../core/tensor.js';
import { eagerOps } from '../../../ops/table.js';
import { type Denoiser, type Precision, registerNetwork } from '../../../sampling/denoiser.js';
import { series } from '../../../sampling/levels.js';
import { Pass } from '../../pass.js';
import { type DiffusionState, denoise } from './network.js';
import type { DenoiserOptions, PassOptions } from './options.js';
import { refuseGuidance, samplerNetwork } from './sampling.js';

type Timesteps = number | readonly number[];

async function runPass(
  model: DiffusionState,
  x: Tensor,
  timestep: Timesteps,
  labels: readonly number[],
  channels: number,
  precision: Precision,
  { signal, nearestTimestep }: PassOptions,
): Promise<Tensor> {
  const { network, device } = model;
  const { sampleShape, classes } = network;
  using pass = new Pass(model);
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
  const widened = pass.take('x', shape);
  await eagerOps(signal).elementwise({ input: await pass.copy('given', x, signal), out: widened });
  const output = await denoise(
    network,
    pass,
    { x: widened, timesteps, labels, nearestTimestep },
    { channels, precision, signal },
  );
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
  model: DiffusionState,
  x: Tensor,
  timestep: Timesteps,
  labels: readonly number[],
  options: PassOptions,
): Promise<Tensor> {
  return runPass(
    model,
    x,
    timestep,
    labels,
    model.network.outChannels,
    {},
    checkOptions(options, ['signal'], 'forward'),
  );
}

/** With one sample for each label. It runs the model as `owner` has it at the time. */
export function denoiserOf(
  owner: { readonly state: DiffusionState },
  labels: readonly number[],
  options: DenoiserOptions,
): Denoiser {
  const { nearestTimestep } = checkOptions(options, [], 'denoiser');
  const { network, device } = owner.state;
  const { sampleShape, classes } = network;
  const call: Denoiser = async (x, { timestep, conditional, firstSample, activationBits, signal }) => {
    if (!conditional && classes === 0) refuseGuidance();
    const chosen = labels.slice(firstSample, firstSample + (checkTensor('x', x, device).shape[0] ?? 0));
    return runPass(
      owner.state,
      x,
      timestep,
      conditional ? chosen : chosen.fill(classes),
      sampleShape[0] as number,
      { activationBits },
      { signal, nearestTimestep },
    );
  };
  return registerNetwork(call, samplerNetwork(owner, labels, nearestTimestep));
}
