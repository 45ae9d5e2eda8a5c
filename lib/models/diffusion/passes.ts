import { Buffers } from '../../core/buffers.js';
import { show, within } from '../../core/errors.js';
import { Tensor } from '../../core/tensor.js';
import { type AttentionSite, gridsOf, OPERANDS, type SiteCodes, siteIn } from '../../ops/attention-site.js';
import { type OutputOptions, resultShapeOf } from '../../ops/linear/forward-options.js';
import type { InputOptions } from '../../ops/linear/input-options.js';
import { type StepOptions, tableRows } from '../../ops/linear/step-ranges.js';
import { INFERENCE, type Linear, type Ops } from '../../ops/table.js';
import type { Precision } from '../../sampling/denoiser.js';
import type { Held } from '../parts.js';
import type { LayerSource } from '../quantize.js';
import { type NamedTarget, runLayers } from '../step-layers.js';

export type Qkv = readonly [Tensor, Tensor, Tensor];

/** They give what is to run on these inputs. Calibration makes it first. */
export interface Sources {
  layerFor: LayerSource;
  siteFor(attention: string, qkv: Qkv, heads: number): AttentionSite | undefined | Promise<AttentionSite | undefined>;
}

export function sourcesOf({
  layers,
  tensors,
}: {
  layers: ReadonlyMap<string, Linear>;
  tensors: Held<unknown>['tensors'];
}): Sources {
  return {
    layerFor: (name) => layers.get(name) as Linear,
    siteFor: (attention) => siteIn((name) => tensors.get(name), attention),
  };
}

/** With more labels than samples, the samples are repeated. No user code may reach them. */
export interface Inputs extends Pick<StepOptions, 'nearestTimestep'> {
  x: Tensor;
  timesteps: readonly number[];
  labels: readonly number[];
}

/** The cosines and sines of each timestep times falling frequencies, whose last is 10,000^-((half - 1) / (half - shift)). */
export function timeFeatures(
  timesteps: readonly number[],
  width: number,
  shift: number,
  cosinesFirst: boolean,
): Tensor {
  const half = width / 2;
  const features = Tensor.zeros([timesteps.length, width]);
  const { data } = features;
  for (const [row, timestep] of timesteps.entries()) {
    const start = row * width;
    if (timestep === timesteps[row - 1]) {
      data.copyWithin(start, start - width, start);
      continue;
    }
    for (let index = 0; index < half; index++) {
      const angle = timestep * 10000 ** (-index / (half - shift));
      data[start + index + (cosinesFirst ? 0 : half)] = Math.cos(angle);
      data[start + index + (cosinesFirst ? half : 0)] = Math.sin(angle);
    }
  }
  return features;
}

/** A series of passes that share their memory. The same code runs in float, quantized, in calibration and in training. */
export abstract class BlockPasses extends Buffers {
  ops: Ops = INFERENCE;
  protected abstract readonly blocks: number;
  protected abstract readonly sources: Sources;
  protected signal: AbortSignal | undefined;
  #steps: StepOptions = {};

  /** The first `channels` of the output, [labels, channels, height, width], valid until the next pass. */
  async run(inputs: Inputs, channels: number, precision: Precision, signal?: AbortSignal): Promise<Tensor> {
    await this.begin(inputs, signal);
    for (let block = 0; block < this.blocks; block++) await this.block(block, precision);
    return this.finish(channels);
  }

  /** A pass is this, then each block, and then finish(). */
  begin(inputs: Inputs, signal?: AbortSignal): Promise<void> {
    this.signal = signal;
    this.#steps = { timestep: inputs.timesteps, nearestTimestep: inputs.nearestTimestep };
    return this.embed(inputs);
  }

  abstract block(index: number, precision?: Precision): Promise<void>;
  abstract finish(channels: number): Promise<Tensor>;
  /** As Passes.carried() in tuning/course.ts. */
  abstract carried(index: number): Tensor[];
  protected abstract embed(inputs: Inputs): Promise<void>;

  /** Runs layers, by the keys of their results' memory, on one input. */
  protected async apply(
    names: Readonly<Record<string, string>>,
    input: Tensor,
    given: InputOptions,
    output: OutputOptions,
    precision: Precision = {},
  ): Promise<Tensor[]> {
    const options = { ...given, ...this.#steps };
    const targets: NamedTarget[] = [];
    for (const [key, name] of Object.entries(names)) {
      const layer = await this.sources.layerFor(name, [input], options);
      targets.push({ ...output, name, layer, out: output.out ?? this.take(key, resultShapeOf(layer, input)) });
    }
    if (this.ops === INFERENCE) await runLayers(targets, input, options, precision, this.signal);
    else for (const { layer, out } of targets) await this.ops.forward(layer, input, { ...options, ...output, out });
    return targets.map(({ out }) => out);
  }

  /** The tensors are [samples, tokens, width]. */
  protected async attend(name: string, qkv: Qkv, heads: number): Promise<Tensor> {
    const site = await this.sources.siteFor(name, qkv, heads);
    const mixed = this.take('mixed', qkv[0].shape);
    const codes =
      site && (await within(`attention ${show(name)}`, () => this.#codesFor(site, mixed.shape[0] as number)));
    await this.ops.attendFully(qkv, heads, mixed, this.signal, codes);
    return mixed;
  }

  async #codesFor(site: AttentionSite, samples: number): Promise<SiteCodes> {
    const found = tableRows(site.timesteps?.data, this.#steps, samples);
    const rows = Array.from({ length: samples }, (_, sample) => found[sample % found.length] as number);
    const grids =
      site.ranges && (await this.copy('grids', Tensor.from(gridsOf(site, rows), [samples, OPERANDS, 2]), this.signal));
    return { site, rows, grids, bits: site.bits.data[0] as number };
  }
}
