/** What every public operation does with users' tensors. */
import { type Device, finishQueued, refuseWhileCapturing } from '../../core/devices.js';
import type { DType } from '../../core/dtype.js';
import { DqError, show, throwIfAborted } from '../../core/errors.js';
import { type AbortOptions, checkOptionNames, optionalSignal } from '../../core/options.js';
import { checkTensor, emptyTensor, snapshot, type Tensor, viewOf } from '../../core/tensor.js';
import { elementwise } from '../elementwise.js';
import { type Launch, queueOnGpu, runLaunches } from '../launch.js';

export function wrongShape(name: string, expected: string, { shape }: Tensor): DqError {
  return new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape ${expected}, got ${show(shape)}`);
}

/** Collects one call's launches. Inputs are taken before anything waits, so the caller may reuse them at once. */
export class OpCall implements Disposable {
  readonly device: Device;
  readonly signal: AbortSignal | undefined;
  readonly #launches: Launch[] = [];
  readonly #temporary: Tensor[] = [];

  constructor(owner: string, device: Device, options: AbortOptions, known: readonly string[] = []) {
    checkOptionNames(options, [...known, 'signal'], `ops.${owner}`);
    this.device = device;
    this.signal = optionalSignal(options.signal);
    refuseWhileCapturing();
    throwIfAborted(this.signal);
  }

  /** f32 memory that lasts as long as the call. */
  temporary(shape: readonly number[]): Tensor {
    const tensor = emptyTensor(shape, 'f32', this.device);
    this.#temporary.push(tensor);
    return tensor;
  }

  /** An f32 copy, which the call may change. */
  take(name: string, tensor: Tensor, shape = tensor?.shape): Tensor {
    checkTensor(name, tensor, this.device);
    const own = this.device === 'cpu' ? snapshot(tensor) : tensor;
    if (own !== tensor && own.dtype === 'f32') return viewOf(own, 0, shape);
    const out = this.temporary(shape);
    // A GPU only queues it, and does so before this returns.
    if (this.device === 'cpu') this.add(elementwise({ input: own, out }));
    else queueOnGpu(elementwise({ input: own, out }));
    return out;
  }

  /** Puts a tensor of the call's own on the device. */
  async upload(tensor: Tensor): Promise<Tensor> {
    const copy = await tensor.to(this.device, { signal: this.signal });
    this.#temporary.push(copy);
    return copy;
  }

  add(launch: Launch): void {
    this.#launches.push(launch);
  }

  /** Runs the launches, and returns what they leave in `result` as a tensor of the caller's. */
  async finish(result: Tensor, shape: readonly number[], dtype: DType): Promise<Tensor> {
    const isOwn = this.device === 'cpu' && dtype === 'f32';
    const out = isOwn ? viewOf(result, 0, shape) : emptyTensor(shape, dtype, this.device);
    if (!isOwn) this.add(elementwise({ input: result, out }));
    if (!shape.includes(0)) await runLaunches(this.#launches, this.signal);
    await finishQueued(this.device, this.signal);
    return out;
  }

  [Symbol.dispose](): void {
    for (const tensor of this.#temporary) tensor.dispose();
  }
}

export function deviceOf(name: string, tensor: Tensor): Device {
  return checkTensor(name, tensor, tensor?.device).device;
}
