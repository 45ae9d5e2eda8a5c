/** Takes batches of samples through a schedule, a step at a time, so that a calibration can stop and branch. */
import { checkDevice, type Device, finishQueued, openGpu, wrongDevice } from '../core/devices.js';
import { elementCount } from '../core/dtype.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import { invalid, optionalCallback, optionalSignal, wholeNumber } from '../core/options.js';
import { checkFinite, checkTensor, emptyTensor, Tensor, viewOf } from '../core/tensor.js';
import { checkSeed } from '../methods/method.js';
import { type NoiseKey, type StepTensors, type StepWeights, samplerStep } from '../ops/sampler-step.js';
import type { Network, Outputs, Precision, Session } from './denoiser.js';
import { type Level, series } from './levels.js';
import { nameStep, type Schedule, type StepCorrection, weightsOf } from './schedule.js';
import type { Step } from './step.js';

export interface RunOptions extends JobOptions {
  /** [samples, channels, ...]. Default: that of `noise`, or of a model's denoiser. */
  shape?: readonly number[];
  /** Of the noise, which depends on this, the sample's number and the step alone. */
  seed?: number;
  /** Standard normal noise to start from, on the CPU, in place of the seed's. */
  noise?: Tensor;
  /** Default: that of a model's denoiser, or else the CPU. */
  device?: Device;
  /** The most samples in one call of the denoiser. Default: all, or what suits a model. */
  batchSize?: number;
}

export const RUN_OPTIONS: readonly string[] = ['shape', 'seed', 'noise', 'device', 'batchSize', 'signal', 'onProgress'];

export interface Batch {
  readonly firstSample: number;
  readonly shape: readonly number[];
}

/** A batch before step `index`. It never changes. */
export interface State extends Batch {
  readonly index: number;
  readonly x: Tensor;
  /** The clean sample that the step before predicted. */
  readonly history?: Tensor;
  /** What still older ones add to this step, to the next, and so on. */
  readonly owed?: readonly Tensor[];
}

/** Which network runs a step, and how the step is corrected. */
export type Plan = (index: number) => readonly [Network, StepCorrection];

/** Noise keys that no step has. */
const [START, FORWARD_NOISE] = [2 ** 32 - 1, 2 ** 31];
const MAX_ELEMENTS = 2 ** 31 - 1;

function shapeOf(candidates: readonly (readonly [string, readonly number[] | undefined])[]): number[] {
  const [[name, shape] = ['shape', undefined], ...others] = candidates.filter(([, each]) => each !== undefined);
  const extents = Array.isArray(shape) ? Array.from(shape) : [];
  if (extents.length < 2 || !extents.every((extent, axis) => Number.isInteger(extent) && extent >= Math.min(axis, 1)))
    throw invalid(name, '[samples, channels, ...], in whole numbers of which only the first may be 0', shape);
  if (Math.max(elementCount(extents), elementCount(extents.slice(1))) > MAX_ELEMENTS)
    throw new DqError('DQ_LIMIT_EXCEEDED', `a run has fewer than 2^31 elements, got ${show(extents)}`);
  for (const [otherName, other] of others) {
    if (other?.join() !== extents.join())
      throw new DqError('DQ_SHAPE_MISMATCH', `${name} is ${show(extents)}, but ${otherName} is ${show(other)}`);
  }
  return extents;
}

export class Runner {
  readonly schedule: Schedule;
  readonly shape: readonly number[];
  readonly device: Device;
  readonly batches: readonly Batch[];
  readonly signal: AbortSignal | undefined;
  readonly #seed: number;
  readonly #noise: Tensor | undefined;
  readonly #onProgress: JobOptions['onProgress'];
  readonly #sessions = new Map<Network, Session>();
  readonly #onGpu = new Set<Tensor>();
  #calls = 0;
  #expectedCalls = 0;

  constructor(schedule: Schedule, networks: readonly Network[], options: RunOptions & { seed: number }) {
    const { noise, device = networks.find((each) => each.device)?.device ?? 'cpu' } = options;
    this.schedule = schedule;
    this.signal = optionalSignal(options.signal);
    this.#onProgress = optionalCallback('onProgress', options.onProgress);
    this.#seed = checkSeed(options.seed);
    this.#noise =
      noise === undefined
        ? undefined
        : Tensor.from(checkFinite('noise', checkTensor('noise', noise).toFloat32Array()), noise.shape);
    this.shape = shapeOf([
      ['shape', options.shape],
      ["the noise's shape", noise?.shape],
      ...networks.map(({ shape }) => ["a denoiser's shape", shape] as const),
    ]);
    this.device = checkDevice(device);
    for (const each of networks)
      if (each.device && each.device !== this.device) throw wrongDevice("a denoiser's model", each.device, this.device);
    const [samples = 0, ...each] = this.shape;
    const { batchSize = networks[0]?.batchSize ?? Math.max(samples, 1) } = options;
    wholeNumber('batchSize', batchSize, 1, MAX_ELEMENTS);
    this.batches = series(Math.ceil(samples / batchSize), (index) => ({
      firstSample: index * batchSize,
      shape: [Math.min(batchSize, samples - index * batchSize), ...each],
    }));
    throwIfAborted(this.signal);
  }

  get stepCount(): number {
    return this.schedule.steps.length;
  }

  /** For progress: about how often all samples will go through all steps. */
  expectRuns(runs: number): void {
    this.#expectedCalls = runs * this.stepCount * this.batches.length;
  }

  reportDone(): void {
    this.#onProgress?.(1);
  }

  async start(batch: Batch): Promise<State> {
    if (this.device !== 'cpu') await openGpu(this.device, this.signal);
    const { startScale } = this.schedule;
    using given = this.#noise && (await this.#partOf(this.#noise, batch).to(this.device));
    return {
      ...batch,
      index: 0,
      x: await this.#combine(batch, START, given ? { bySample: startScale } : { noise: startScale }, { x: given }),
    };
  }

  /** The batch's part of clean samples on the CPU, taken to a step's level by the forward process. */
  async noised(samples: Tensor, batch: Batch, index: number): Promise<State> {
    const { signal, noise }: Level = (this.schedule.steps[index] as Step).from;
    using x = await this.#partOf(samples, batch).to(this.device);
    return {
      ...batch,
      index,
      x: await this.#combine(batch, FORWARD_NOISE + index, { bySample: signal, noise }, { x }),
    };
  }

  async predict(network: Network, { x, index, firstSample }: State, precision: Precision = {}): Promise<Outputs> {
    const { signal, schedule } = this;
    throwIfAborted(signal);
    if (this.#calls > 0) this.#onProgress?.(Math.min(this.#calls / this.#expectedCalls, 0.999));
    this.#calls++;
    const session = this.#sessions.get(network) ?? network.open(this.device);
    this.#sessions.set(network, session);
    const { timestep } = schedule.steps[index] as Step;
    return session.predict(x, {
      index,
      timestep,
      firstSample,
      signal,
      precision,
      guided: schedule.guidance[index] !== 1,
    });
  }

  /** The outputs after guidance, on the CPU. */
  async guided(state: State, outputs: Outputs): Promise<Float32Array> {
    const result = await this.#checked(
      state,
      { guidance: this.schedule.guidance[state.index] as number, byOutput: 1 },
      outputs,
    );
    const { data } = await result.to('cpu', { signal: this.signal });
    this.#free(result);
    return data as Float32Array;
  }

  async advance(state: State, outputs: Outputs, correction: StepCorrection = {}): Promise<State> {
    const { x, history, index, owed: [due, ...later] = [] } = state;
    const channels = this.shape[1];
    if (correction.bias && correction.bias.length !== channels)
      throw new DqError(
        'DQ_SHAPE_MISMATCH',
        `the correction was made for ${correction.bias.length} channels, and the samples have ${channels}`,
      );
    using bias = correction.bias && (await Tensor.from(correction.bias).to(this.device));
    const ahead = this.schedule.steps.slice(index + 1);
    const clean = ahead[0]?.byHistory || ahead[1]?.byOlder ? this.#allocate(state.shape) : undefined;
    let next = await this.#checked(state, weightsOf(this.schedule, index, correction), {
      ...outputs,
      x,
      history,
      bias,
      clean,
    });
    if (due) {
      const partial = next;
      next = await this.#combine(state, index, { bySample: 1, byHistory: 1 }, { x: partial, history: due });
      this.#free(partial);
    }
    const owed: Tensor[] = [];
    for (const [distance, { byOlder }] of ahead.entries()) {
      const byHistory = byOlder?.[distance];
      if (history === undefined || byHistory === undefined) break;
      owed.push(await this.#combine(state, index, { bySample: 1, byHistory }, { x: later[distance], history }));
    }
    return { ...state, index: index + 1, x: next, history: clean, owed };
  }

  async step(state: State, plan: Plan): Promise<State> {
    const [network, correction] = plan(state.index);
    return this.advance(state, await this.predict(network, state, correction), correction);
  }

  release({ x, history, owed = [] }: State): void {
    for (const tensor of [x, history, ...owed]) if (tensor) this.#free(tensor);
  }

  /** Runs all samples to the end, from the start or from a state of each batch, which is kept. The result is the caller's. */
  async finish(
    plan: Plan,
    { from, device = 'cpu' }: { from?: readonly State[]; device?: Device } = {},
  ): Promise<Tensor> {
    const result = emptyTensor(this.shape, 'f32', device);
    try {
      for (const [position, batch] of this.batches.entries()) {
        const kept = from?.[position];
        let state = kept ?? (await this.start(batch));
        while (state.index < this.stepCount) {
          const next = await this.step(state, plan);
          if (state !== kept) this.release(state);
          state = next;
        }
        await this.#partOf(result, batch).copyFrom(state.x, { signal: this.signal });
        if (state !== kept) this.release(state);
      }
      await finishQueued(device, this.signal);
      return result;
    } catch (error) {
      result.dispose();
      throw error;
    }
  }

  async startAll(): Promise<State[]> {
    const states: State[] = [];
    for (const batch of this.batches) states.push(await this.start(batch));
    return states;
  }

  [Symbol.dispose](): void {
    for (const held of [...this.#sessions.values(), ...this.#onGpu]) held[Symbol.dispose]();
  }

  #partOf(all: Tensor, { firstSample, shape }: Batch): Tensor {
    return viewOf(all, firstSample * elementCount(shape.slice(1)), shape);
  }

  #allocate(shape: readonly number[]): Tensor {
    const tensor = emptyTensor(shape, 'f32', this.device);
    if (this.device !== 'cpu') this.#onGpu.add(tensor);
    return tensor;
  }

  #free(tensor: Tensor): void {
    tensor.dispose();
    this.#onGpu.delete(tensor);
  }

  async #combine(
    { firstSample, shape }: Batch,
    step: number,
    weights: StepWeights,
    tensors: StepTensors,
  ): Promise<Tensor> {
    const key: NoiseKey = { seed: this.#seed, firstSample, step };
    const next = this.#allocate(shape);
    await samplerStep(next, weights, key, tensors, this.signal);
    return next;
  }

  async #checked(state: State, weights: StepWeights, tensors: StepTensors): Promise<Tensor> {
    using failed = Tensor.zeros([1], 'f32', this.device);
    const next = await this.#combine(state, state.index, weights, { ...tensors, failed });
    if ((await failed.to('cpu', { signal: this.signal })).data[0] === 0) return next;
    throw new DqError(
      'DQ_NON_FINITE',
      `the denoiser returned NaN or infinity at ${nameStep(this.schedule, state.index)}`,
    );
  }
}
