import {
  type Attributes,
  type Branch,
  branchOf,
  type Description,
  NO_BRANCH,
  replaceBranch,
  type StoredTensor,
} from '../core/description.js';
import { ARRAY_OF, elementCount } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import { callNative, type LayerHandle } from '../core/native.js';

/** The tensors that grow with the weight. Only the back end keeps them, in its own layout. */
const PACKED_ROLES = ['codes', 'scales', 'zeros', 'offsets'];

type KeptTensor = Omit<StoredTensor, 'data'> & Partial<StoredTensor>;

/** A layer description that a back end has checked and packed, and can give back. */
export class PackedLayer {
  handle: LayerHandle;
  attributes: Readonly<Attributes>;
  storedBytes = 0;
  /** The low-rank factors that it was packed with. */
  ownBranch: Branch;
  disposed = false;
  #tensors: Record<string, KeptTensor> = {};

  private constructor(handle: LayerHandle, { attributes, tensors }: Description) {
    this.handle = handle;
    this.attributes = attributes;
    this.ownBranch = tensors.down && tensors.up ? branchOf(tensors.down, tensors.up) : NO_BRANCH;
    const kept = Object.entries(tensors).map(([role, { dtype, shape, data }]) => [
      role,
      { dtype, shape, data: PACKED_ROLES.includes(role) ? undefined : data },
    ]);
    this.#keep(Object.fromEntries(kept));
  }

  static async pack(description: Description, signal?: AbortSignal): Promise<PackedLayer> {
    return new PackedLayer(await runJob((addon) => addon.packJob(description), { signal }), description);
  }

  /** Calls already made finish with the factors that they started with. */
  useBranch(branch: Branch): void {
    const before = this.handle;
    this.handle = callNative((addon) => addon.withBranch(before, branch));
    callNative((addon) => addon.disposeLayer(before));
    const { attributes, tensors } = replaceBranch({ attributes: this.attributes, tensors: this.#tensors }, branch);
    this.attributes = attributes;
    this.#keep(tensors);
  }

  /** The description that this runs, byte for byte. */
  async describe(signal?: AbortSignal): Promise<Description> {
    const { attributes } = this;
    const tensors: Record<string, StoredTensor> = {};
    for (const [role, { dtype, shape, data }] of Object.entries(this.#tensors)) {
      tensors[role] = { dtype, shape, data: data ?? allocate(dtype, elementCount(shape)) };
    }
    await runJob((addon) => addon.exportJob(this.handle, ...PACKED_ROLES.map((role) => tensors[role]?.data)), {
      signal,
    });
    return { attributes, tensors };
  }

  dispose(): void {
    callNative((addon) => addon.disposeLayer(this.handle));
    this.disposed = true;
    this.ownBranch = NO_BRANCH;
    this.#tensors = {};
  }

  #keep(tensors: Record<string, KeptTensor>): void {
    this.#tensors = tensors;
    this.storedBytes = Object.values(tensors).reduce(
      (total, { dtype, shape }) => total + elementCount(shape) * ARRAY_OF[dtype].BYTES_PER_ELEMENT,
      0,
    );
  }
}
