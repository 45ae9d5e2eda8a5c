/** A pass's operations, kept to be run again as one job or one CUDA graph. */
import { setImmediate } from 'node:timers/promises';
import type { Device } from '../core/devices.js';
import type { LayerHandle } from '../core/native.js';
import type { Linear } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import type { Launch } from '../ops/launch.js';
import { Recording } from '../ops/recording.js';
import { opsWith } from '../ops/table.js';

/** Enough for a decode step of every batch size. */
const MOST_RECORDINGS = 48;
/** So many take about a millisecond to describe. */
const LAUNCHES_AT_ONCE = 32;

/** Takes operations down in place of running them. */
export class Recorder {
  readonly launches: Launch[] = [];
  readonly ops = opsWith((more) => void this.launches.push(...more));
  /** A layer gets a new handle when its adapters change. */
  readonly handles = new Map<Linear, LayerHandle>();
  /** False if the launches hold ranges that are for one timestep. */
  isReusable = true;
  #pausedAt = 0;

  uses(layer: Linear): void {
    this.handles.set(layer, layer.handle);
    if (layer instanceof PackedLayer && layer.ranges?.timesteps) this.isReusable = false;
  }

  /** Lets other events through now and then. */
  async pause(): Promise<void> {
    if (this.launches.length < this.#pausedAt + LAUNCHES_AT_ONCE) return;
    this.#pausedAt = this.launches.length;
    await setImmediate();
  }
}

interface Recorded extends Pick<Recorder, 'handles' | 'isReusable'> {
  recording: Recording;
  result: unknown;
  /** How often the pass's memory had moved. */
  moves: number;
}

export class Recordings {
  readonly #device: Device;
  /** The one that was used longest ago comes first. */
  readonly #byKey = new Map<string, Recorded>();

  constructor(device: Device) {
    this.#device = device;
  }

  /** Undefined unless its memory and its layers are still what they were. */
  find(key: string, moves: number): Recorded | undefined {
    const recorded = this.#byKey.get(key);
    if (!recorded?.isReusable || recorded.moves !== moves) return undefined;
    for (const [layer, handle] of recorded.handles) if (layer.handle !== handle || layer.disposed) return undefined;
    this.#byKey.delete(key);
    this.#byKey.set(key, recorded);
    return recorded;
  }

  add(key: string, moves: number, { launches, handles, isReusable }: Recorder, result: unknown): Recorded {
    for (const [other, recorded] of this.#byKey) {
      if (other !== key && recorded.moves === moves && this.#byKey.size < MOST_RECORDINGS) continue;
      recorded.recording.dispose();
      this.#byKey.delete(other);
    }
    const recorded = { recording: new Recording(this.#device, launches), result, moves, handles, isReusable };
    this.#byKey.set(key, recorded);
    return recorded;
  }

  dispose(): void {
    for (const { recording } of this.#byKey.values()) recording.dispose();
    this.#byKey.clear();
  }
}
