import { type Attributes, type Description, type StoredTensor, storedBytes } from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import { callNative, type LayerHandle } from '../core/native.js';

/** The tensors that grow with the weight. Only the back end keeps them, in its own layout. */
const PACKED_ROLES = ['codes', 'scales', 'zeros'];

type KeptTensor = Omit<StoredTensor, 'data'> & Partial<StoredTensor>;

/** A layer description that a back end has checked and packed, and can give back. */
export class PackedLayer {
  readonly handle: LayerHandle;
  readonly attributes: Readonly<Attributes>;
  readonly storedBytes: number;
  #tensors: [role: string, tensor: KeptTensor][];

  private constructor(handle: LayerHandle, description: Description) {
    this.handle = handle;
    this.attributes = description.attributes;
    this.storedBytes = storedBytes(description);
    this.#tensors = Object.entries(description.tensors).map(([role, { dtype, shape, data }]) => [
      role,
      { dtype, shape, data: PACKED_ROLES.includes(role) ? undefined : data },
    ]);
  }

  static async pack(description: Description, signal?: AbortSignal): Promise<PackedLayer> {
    return new PackedLayer(await runJob((addon) => addon.packJob(description), { signal }), description);
  }

  /** The description that this was packed from, byte for byte. */
  async describe(signal?: AbortSignal): Promise<Description> {
    const tensors: Record<string, StoredTensor> = {};
    for (const [role, { dtype, shape, data }] of this.#tensors) {
      tensors[role] = { dtype, shape, data: data ?? allocate(dtype, elementCount(shape)) };
    }
    const [codes, scales, zeros] = PACKED_ROLES.map((role) => tensors[role]?.data);
    await runJob((addon) => addon.exportJob(this.handle, codes as Uint8Array, scales as Float32Array, zeros), {
      signal,
    });
    return { attributes: this.attributes, tensors };
  }

  dispose(): void {
    callNative((addon) => addon.disposeLayer(this.handle));
    this.#tensors = [];
  }
}
