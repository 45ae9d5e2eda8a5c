/** What a transformer that a prompt conditions adds to a network, and the pieces that all of them are made of. */
import { DqError, show } from '../../../core/errors.js';
import { sumOf } from '../../../core/sum.js';
import { type Tensor, viewOf } from '../../../core/tensor.js';
import type { Axis } from '../../../ops/rearrange.js';
import { ropeAxis, ropeTable } from '../../../ops/rope.js';
import { series } from '../../../sampling/levels.js';
import type { Network } from '../../architecture.js';
import type { ConfigFields } from '../../config-fields.js';
import type { LayoutBuilder, NormRef } from '../../layout.js';
import type { Pass, PassInput } from '../../pass.js';
import { timeFeatures } from '../diffusion/network.js';

/** What a prompt gives the transformer, on the CPU. */
export interface Condition {
  /** [1, tokens, width] */
  text: Tensor;
  /** [1, width] */
  pooled?: Tensor;
  /** The scale, for a model into which guidance was distilled. */
  guidance?: number;
}

/** One sample, which is enough to fill any device. So its text and its picture are plain runs of one tensor's rows. */
export interface PromptedInput extends PassInput, Condition {
  /** [1, channels, height, width], or with frames before the height. */
  x: Tensor;
  timesteps: readonly number[];
}

/** `finish` gives the flow, noise less the clean sample, in the shape of `x`. */
export type PromptedNetwork<Activations = unknown> = Network<PromptedInput, Activations>;

export type Grid = readonly [frames: number, height: number, width: number];

/** What a pipeline must know of its transformer before it reads any weight. */
export interface DenoiserSizes {
  channels: number;
  /** The latents that make one token. */
  patch: Grid;
  /** Along each axis. */
  leastTokens?: Grid;
  mostTokens?: Grid;
  /** Of the activations that a pass holds. */
  floatsPerToken: number;
}

export const PLAIN_NORM: NormRef = { epsilon: 1e-6 };

/** Of tokens. */
export function gridOf(shape: readonly number[], patch: Grid): Grid {
  const sides = shape.length === 5 ? shape.slice(2) : [1, ...shape.slice(2)];
  return patch.map((size, axis) => (sides[axis] as number) / size) as unknown as Grid;
}

/** Whether a token has each channel's latents together, or each latent's channels. */
export type PatchOrder = 'channels first' | 'channels last';

/** The axes that read latents of this shape as [tokens, a patch's length]. */
export function patchAxes(shape: readonly number[], patch: Grid, order: PatchOrder): Axis[] {
  const [frames, height, width] = gridOf(shape, patch);
  const line = width * patch[2];
  const plane = height * patch[1] * line;
  const channels: Axis = [shape[1] as number, frames * patch[0] * plane];
  const inside: Axis[] = [
    [patch[0], plane],
    [patch[1], line],
    [patch[2], 1],
  ];
  return [
    [frames, patch[0] * plane],
    [height, patch[1] * line],
    [width, patch[2]],
    ...(order === 'channels first' ? [channels, ...inside] : [...inside, channels]),
  ];
}

/** The axes that undo a rearrangement which has left out and repeated nothing. */
export function inverseAxes(axes: readonly Axis[]): Axis[] {
  const strideAt = (place: number): number => axes.slice(place + 1).reduce((stride, [extent]) => stride * extent, 1);
  return axes
    .map(([extent, before], place) => ({ before, axis: [extent, strideAt(place)] as const }))
    .filter(({ axis }) => axis[0] > 1)
    .sort((a, b) => b.before - a.before)
    .map(({ axis }) => axis);
}

export function toPatches(pass: Pass, x: Tensor, patch: Grid, order: PatchOrder): Promise<Tensor> {
  const [frames, height, width] = gridOf(x.shape, patch);
  const length = (x.shape[1] as number) * patch[0] * patch[1] * patch[2];
  return pass.rearrange(x, patchAxes(x.shape, patch, order), 'patches', [1, frames * height * width, length]);
}

export function fromPatches(
  pass: Pass,
  rows: Tensor,
  shape: readonly number[],
  patch: Grid,
  order: PatchOrder,
): Promise<Tensor> {
  return pass.rearrange(rows, inverseAxes(patchAxes(shape, patch, order)), 'flow', shape);
}

/** Each token's frame, line and column. */
export function placesIn([frames, height, width]: Grid): [number, number, number][] {
  return series(frames * height * width, (token) => [
    Math.floor(token / (height * width)),
    Math.floor(token / width) % height,
    token % width,
  ]);
}

/** The channels of a head that each axis of a position turns. */
export function readRopeWidths(
  fields: ConfigFields,
  key: string,
  usual: readonly number[],
  headWidth: number,
): number[] {
  const widths = fields.counts(key, usual, usual.length);
  if (sumOf(widths, (width) => width) === headWidth && widths.every((width) => width % 2 === 0)) return widths;
  throw new DqError(
    'DQ_SHAPE_MISMATCH',
    `${key} is ${show(widths)}, which is not even parts of a head of ${headWidth}`,
  );
}

export async function uploadRope(
  pass: Pass,
  widths: readonly number[],
  theta: number,
  positions: readonly (readonly number[])[],
): Promise<Tensor> {
  const axes = widths.map((width) => ropeAxis(width, theta));
  return pass.upload('rope', await ropeTable(axes, positions.flat(), pass.signal));
}

/** Some of the tokens of [1, tokens, width]. */
export function tokensOf(all: Tensor, first: number, count = (all.shape[1] as number) - first): Tensor {
  const width = all.shape[2] as number;
  return viewOf(all, first * width, [1, count, width]);
}

/** One row as its equal parts, such as a shift, a scale and a gate. */
export function partsOf(row: Tensor, width: number): Tensor[] {
  return series((row.shape.at(-1) as number) / width, (part) => viewOf(row, part * width, [width]));
}

export type Embedder = (pass: Pass, input: Tensor, addend?: Tensor) => Promise<Tensor>;

/** Two layers with an activation between them. Their names end in 1 and 2, unless they are given. */
export function embedder(
  layout: LayoutBuilder,
  names: string | readonly [string, string],
  width: number,
  inFeatures: number,
  activation: 'silu' | 'gelu-tanh' = 'silu',
): Embedder {
  const [firstName, secondName] = typeof names === 'string' ? [`${names}.linear_1`, `${names}.linear_2`] : names;
  const first = layout.linear(firstName, undefined, inFeatures);
  const second = layout.linear(secondName, width, first.outFeatures);
  return async (pass, input, residual) =>
    pass.linear(second, await pass.linear(first, input, { activation }), { residual });
}

export function uploadTime(pass: Pass, key: string, timestep: number, width: number): Promise<Tensor> {
  return pass.upload(key, timeFeatures([timestep], width, 0, true));
}
