/** Reads a diffusers DiT, in float or quantized. */
import { readScheduler } from '../../checkpoint/scheduler-files.js';
import type { SourceModel } from '../../checkpoint/source-model.js';
import { show, within } from '../../core/errors.js';
import { viewOf } from '../../core/tensor.js';
import { FloatLinear } from '../../layers/float-linear.js';
import type { Norm } from '../../layers/input-options.js';
import { type Held, type Linear, type Parts, readParts } from '../parts.js';
import { type DitConfig, readConfig } from './config.js';
import { layerName, type Network, positionTable, type Role, TIME_FEATURES } from './network.js';

export interface Loaded extends Held<Network> {
  scheduler: string | undefined;
}

function checkBlock(parts: Parts, block: number, { width, classes }: DitConfig): void {
  const hidden = parts.layer(layerName(block, 'mlpIn'), undefined, width).attributes.outFeatures;
  const shapes: Record<Role, [outFeatures: number, inFeatures: number]> = {
    label: [width, classes + 1],
    timeIn: [width, TIME_FEATURES],
    timeOut: [width, width],
    modulation: [6 * width, width],
    query: [width, width],
    key: [width, width],
    value: [width, width],
    attentionOut: [width, width],
    mlpIn: [hidden, width],
    mlpOut: [width, hidden],
  };
  for (const [role, shape] of Object.entries(shapes)) parts.layer(layerName(block, role as Role), ...shape);
}

async function buildNetwork(parts: Parts, config: DitConfig, signal?: AbortSignal): Promise<Network> {
  const { width, inChannels, outChannels, patchSize, mlpEpsilon } = config;
  const mlpNorms: Norm[] = [];
  for (let block = 0; block < config.blocks; block++) {
    checkBlock(parts, block, config);
    mlpNorms.push(
      config.mlpNormIsAffine
        ? await parts.norm(`transformer_blocks.${block}.norm3`, width, mlpEpsilon)
        : { epsilon: mlpEpsilon },
    );
  }
  // `quantize --include` may have made a layer of a matrix.
  const outside = async (name: string, shape: readonly [number, ...number[]]): Promise<Linear> => {
    if (parts.layers.has(name)) return parts.layer(name, shape[0], shape[1]);
    const weight = await parts.tensor(`${name}.weight`, shape);
    const matrix = viewOf(weight, 0, [shape[0], weight.data.length / shape[0]]);
    return FloatLinear.pack(matrix, await parts.tensor(`${name}.bias`, [shape[0]]), signal);
  };
  return {
    config,
    mlpNorms,
    patches: await outside('pos_embed.proj', [width, inChannels, patchSize, patchSize]),
    finalModulation: await outside('proj_out_1', [2 * width, width]),
    head: await outside('proj_out_2', [patchSize * patchSize * outChannels, width]),
    positions: positionTable(config),
  };
}

export async function loadDit(model: SourceModel, signal?: AbortSignal): Promise<Loaded> {
  const { parts, config, text, quantized } = await readParts(model, readConfig, signal);
  return {
    network: await within(show(model.label), () => buildNetwork(parts, config, signal)),
    layers: parts.layers,
    tensors: parts.tensors,
    config: text,
    scheduler: await (quantized ? quantized.readScheduler() : readScheduler(model)),
  };
}
