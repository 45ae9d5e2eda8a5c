/** What the shared code needs to know of a kind of diffusion model. */
import type { Device } from '../../core/devices.js';
import type { Tensor } from '../../core/tensor.js';
import type { Presets } from '../../tuning/options.js';
import type { Part } from '../../tuning/training-task.js';
import type { Held } from '../parts.js';
import type { BlockPasses, Sources } from './passes.js';

export interface Outline {
  /** [channels, height, width] */
  sampleShape: number[];
  outChannels: number;
  /** The label of this number is no class, so it is 0 for a model with no labels. */
  classes: number;
  /** What a sample counts as, for batches and amounts of data. */
  tokens: number;
  /** From its config. */
  name: unknown;
  device: Device;
}

export interface Block extends Part {
  /** Its name, if it has one. */
  readonly attention?: string;
}

export interface Family<Network = unknown> {
  readonly name: string;
  readonly presets: Presets;
  outlineOf(network: Network): Outline;
  blocksOf(network: Network): Block[];
  finalTensorsOf(network: Network): Tensor[];
  passesOf(network: Network, sources: Sources): BlockPasses;
}

export interface Loaded<Network = unknown> extends Held<Network> {
  family: Family<Network>;
  scheduler: string | undefined;
}

export function outlineOf({ family, network }: Loaded): Outline {
  return family.outlineOf(network);
}
