/** What every public operation does with users' tensors. */
import { type Device, finishQueued, refuseWhileCapturing } from '../../core/devices.js';
import { type DType, elementCount } from '../../core/dtype.js';
import { DqError, show, throwIfAborted } from '../../core/errors.js';
import { type AbortOptions, checkOptionNames, optionalSignal } from '../../core/options.js';
import { checkTensor, emptyTensor, type Tensor, viewOf } from '../../core/tensor.js';
import { elementwise } from '../elementwise.js';
import { type Launch, runLaunches, runNow } from '../launch.js';

export function wrongShape(name: string, expected: string, { shape }: Tensor): DqError {
  return new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape ${expected}, got ${show(shape)}`);
}

/** From this many elements on, the pages of new memory cost more than filling them does. */
const LARGE = 2 ** 20;
/** Large temporaries of finished calls, which no user code has seen, until the collector takes them. */
let spares: WeakRef<Tensor>[] = [];

function takeSpare(length: number): Tensor | undefined {
  if (length < LARGE) return undefined;
  const found = spares.find((spare) => spare.deref()?.data.length === length);
  spares = spares.filter((spare) => spare !== found && spare.deref());
  return found?.deref();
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

  /** Memory that lasts as long as the call. On the CPU it is f32. */
  temporary(shape: readonly number[], dtype: DType = 'f32'): Tensor {
    const spare = this.device === 'cpu' ? takeSpare(elementCount(shape)) : undefined;
    const tensor = spare ? viewOf(spare, 0, shape) : emptyTensor(shape, dtype, this.device);
    this.#temporary.push(tensor);
    return tensor;
  }

  /** A copy, which the call may change. */
  take(name: string, tensor: Tensor, shape = tensor?.shape, dtype: DType = 'f32'): Tensor {
    checkTensor(name, tensor, this.device);
    const out = this.temporary(shape, dtype);
    runNow(elementwise({ input: tensor, out }));
    return out;
  }

  /** Puts a tensor of the call's own on the device. */
  async upload(tensor: Tensor): Promise<Tensor> {
    const copy = await tensor.to(this.device, { signal: this.signal });
    if (this.device !== 'cpu') this.#temporary.push(copy);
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
    return await this.deliver(out);
  }

  /** Runs the launches, which write `out` itself. */
  async deliver(out: Tensor): Promise<Tensor> {
    if (!out.shape.includes(0)) await runLaunches(this.#launches, this.signal);
    await finishQueued(this.device, this.signal);
    for (const tensor of this.device === 'cpu' ? this.#temporary : [])
      if (tensor.data.length >= LARGE && tensor.data.buffer !== out.data.buffer) spares.push(new WeakRef(tensor));
    return out;
  }

  [Symbol.dispose](): void {
    for (const tensor of this.#temporary) tensor.dispose();
  }
}

export function deviceOf(name: string, tensor: Tensor): Device {
  return checkTensor(name, tensor, tensor?.device).device;
}
