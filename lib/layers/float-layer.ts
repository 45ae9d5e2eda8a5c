import { type Branch, type Features, NO_BRANCH, type StoredTensor, type Window } from '../core/description.js';
import { type Device, openGpu } from '../core/devices.js';
import type { DType } from '../core/dtype.js';
import { DqError } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import type { LayerHandle } from '../core/native.js';
import { emptyTensor, sliceRows, snapshot, type Tensor } from '../core/tensor.js';
import type { Runnable } from '../ops/linear/forward-options.js';
import { indexTensor } from '../ops/lookup.js';
import { checkMatrixFinite, rowCount } from '../ops/matrices.js';
import { eagerOps } from '../ops/table.js';
import { freeLayer, withBranch } from './back-end.js';

const BAND_ELEMENTS = 2 ** 20;

/** The weight of any layer on the CPU. It goes a band at a time, so that an embedding table never exists whole in f32. */
export async function readRows(table: Runnable, dtype: DType, signal?: AbortSignal): Promise<Tensor> {
  const { outFeatures, inFeatures } = table.attributes;
  const weight = emptyTensor([outFeatures, inFeatures], dtype);
  const band = emptyTensor([Math.min(Math.ceil(BAND_ELEMENTS / inFeatures), outFeatures), inFeatures], 'f32');
  const ops = eagerOps(signal);
  for (let first = 0; first < outFeatures; first += rowCount(band)) {
    const out = sliceRows(weight, first, rowCount(band));
    const rows = sliceRows(band, 0, rowCount(out));
    const ids = indexTensor(Array.from({ length: rowCount(out) }, (_, row) => first + row));
    await ops.lookup({ table, ids, out: rows });
    await ops.elementwise({ input: rows, out });
  }
  return weight;
}

/** A layer of a model that is not quantized. It takes the same prologue and epilogue as one that is. */
export class FloatLayer implements Runnable {
  handle: LayerHandle;
  readonly attributes: Features & Partial<Window>;
  readonly bias: Tensor | undefined;
  readonly device: Device;
  /** Of the weight that it was made from. */
  readonly dtype: DType;
  readonly ownBranch = NO_BRANCH;
  disposed = false;
  /** A GPU holds 23 of an f32's 24 bits, so the host keeps the weight too. */
  #hostWeight: Tensor | undefined;

  private constructor(
    handle: LayerHandle,
    attributes: Features,
    bias: Tensor | undefined,
    device: Device,
    dtype: DType,
  ) {
    this.handle = handle;
    this.attributes = attributes;
    this.bias = bias;
    this.device = device;
    this.dtype = dtype;
  }

  /** No user code may reach the tensors. The weight is [outFeatures, inFeatures], and free again afterwards. */
  static async pack(
    weight: Tensor,
    bias: Tensor | undefined,
    signal?: AbortSignal,
    window?: Partial<Window>,
  ): Promise<FloatLayer> {
    await checkMatrixFinite('weight', weight, signal);
    return FloatLayer.#packOn('cpu', weight, bias, signal, window);
  }

  static async #packOn(
    device: Device,
    weight: Tensor,
    bias: Tensor | undefined,
    signal?: AbortSignal,
    window?: Partial<Window>,
  ): Promise<FloatLayer> {
    const [outFeatures = 0, inFeatures = 0] = weight.shape;
    const description = {
      attributes: { ...window, inFeatures, outFeatures },
      tensors: { weight, ...(bias && { bias }) },
    };
    const gpu = device === 'cpu' ? undefined : await openGpu(device, signal);
    const handle = await runJob(
      (addon) => (gpu ? addon.cuda.packFloatJob(gpu, description) : addon.packFloatJob(description)),
      { signal },
    );
    const layer = new FloatLayer(handle, description.attributes, bias, device, weight.dtype);
    if (gpu) layer.#hostWeight = weight;
    return layer;
  }

  get ownBias(): Tensor | undefined {
    return this.bias;
  }

  /** Calls already made finish with the factors and the bias that they started with. */
  useBranch(factors: Branch, bias: StoredTensor | undefined = this.bias): void {
    this.handle = withBranch(this, { ...factors, tensors: { ...factors.tensors, ...(bias && { bias }) } });
  }

  /** A copy. */
  async to(device: Device, signal?: AbortSignal): Promise<FloatLayer> {
    return FloatLayer.#packOn(device, await this.weight(signal), this.bias, signal, this.attributes);
  }

  /** A copy on the CPU, in the dtype that it was made from. */
  async weight(signal?: AbortSignal): Promise<Tensor> {
    if (this.disposed) throw new DqError('DQ_DISPOSED', 'the layer was disposed');
    if (this.#hostWeight) return snapshot(this.#hostWeight);
    return readRows(this, this.dtype, signal);
  }

  dispose(): void {
    freeLayer(this.handle, this.device);
    this.disposed = true;
    this.#hostWeight = undefined;
  }
}
