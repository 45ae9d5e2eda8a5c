import {
  type Attributes,
  type Branch,
  branchOf,
  type Description,
  NO_BRANCH,
  replaceBranch,
  type StoredTensor,
} from '../core/description.js';
import { type Device, openGpu } from '../core/devices.js';
import { ARRAY_OF, elementCount } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import { callCuda, callNative, type LayerHandle } from '../core/native.js';
import { emptyTensor, type Tensor } from '../core/tensor.js';
import { type StepRanges, stepRangesOf } from '../ops/linear/step-ranges.js';
import { freeLayer, withBranch } from './back-end.js';

/** The tensors that grow with the weight. Only the back end keeps them, in its own layout. */
const PACKED_ROLES = ['codes', 'scales', 'zeros', 'offsets'];
/** A GPU folds some of the others together, so the host keeps those. */
const GPU_ROLES = ['codes'];

type KeptTensor = Omit<StoredTensor, 'data'> & Partial<StoredTensor>;

/** A layer description that a back end has checked and packed, and can give back. */
export class PackedLayer {
  readonly device: Device;
  handle: LayerHandle;
  attributes: Readonly<Attributes>;
  storedBytes = 0;
  /** The low-rank factors that it was packed with. */
  ownBranch: Branch;
  ownBias: StoredTensor | undefined;
  readonly ranges: StepRanges | undefined;
  disposed = false;
  #tensors: Record<string, KeptTensor> = {};

  private constructor(handle: LayerHandle, { attributes, tensors }: Description, device: Device) {
    this.device = device;
    this.handle = handle;
    this.attributes = attributes;
    this.ranges = stepRangesOf({ attributes, tensors });
    this.ownBranch = tensors.down && tensors.up ? branchOf(tensors.down, tensors.up) : NO_BRANCH;
    this.ownBias = tensors.bias;
    const kept = Object.entries(tensors).map(([role, { dtype, shape, data }]) => [
      role,
      { dtype, shape, data: (device === 'cpu' ? PACKED_ROLES : GPU_ROLES).includes(role) ? undefined : data },
    ]);
    this.#keep(Object.fromEntries(kept));
  }

  static async pack(description: Description, signal?: AbortSignal, device: Device = 'cpu'): Promise<PackedLayer> {
    const gpu = device === 'cpu' ? undefined : await openGpu(device, signal);
    const handle = await runJob((addon) => (gpu ? addon.cuda.packJob(gpu, description) : addon.packJob(description)), {
      signal,
    });
    return new PackedLayer(handle, description, device);
  }

  /** A copy. */
  async to(device: Device, signal?: AbortSignal): Promise<PackedLayer> {
    return PackedLayer.pack(await this.describe(signal), signal, device);
  }

  /** Calls already made finish with the factors and the bias that they started with. */
  useBranch(factors: Branch, bias = this.ownBias): void {
    const branch = { ...factors, tensors: { ...factors.tensors, ...(bias && { bias }) } };
    this.handle = withBranch(this, branch);
    const { bias: _bias, ...rest } = this.#tensors;
    const { attributes, tensors } = replaceBranch({ attributes: this.attributes, tensors: rest }, branch);
    this.attributes = attributes;
    this.#keep(tensors);
  }

  /** The description that this runs, byte for byte. */
  async describe(signal?: AbortSignal): Promise<Description> {
    const description = this.#withRoomForPacked();
    const packed = PACKED_ROLES.map((role) => description.tensors[role]?.data);
    await runJob(
      (addon) =>
        this.device === 'cpu'
          ? addon.exportJob(this.handle, ...packed)
          : addon.cuda.exportJob(this.handle, packed[0] as Uint8Array),
      { signal },
    );
    return description;
  }

  dequantize(): Tensor {
    const weight = emptyTensor([this.attributes.outFeatures, this.attributes.inFeatures], 'f32');
    if (this.device === 'cpu') {
      callNative((addon) => addon.dequantize(this.handle, weight.data));
    } else {
      const description = this.#withRoomForPacked();
      callCuda((cuda) =>
        cuda.dequantize(this.handle, description.tensors.codes?.data as Uint8Array, description, weight.data),
      );
    }
    return weight;
  }

  dispose(): void {
    freeLayer(this.handle, this.device);
    this.disposed = true;
    this.ownBranch = NO_BRANCH;
    this.ownBias = undefined;
    this.#tensors = {};
  }

  #withRoomForPacked(): Description {
    const tensors: Record<string, StoredTensor> = {};
    for (const [role, { dtype, shape, data }] of Object.entries(this.#tensors)) {
      tensors[role] = { dtype, shape, data: data ?? allocate(dtype, elementCount(shape)) };
    }
    return { attributes: this.attributes, tensors };
  }

  #keep(tensors: Record<string, KeptTensor>): void {
    this.#tensors = tensors;
    this.storedBytes = Object.values(tensors).reduce(
      (total, { dtype, shape }) => total + elementCount(shape) * ARRAY_OF[dtype].BYTES_PER_ELEMENT,
      0,
    );
  }
}
