/** Reads a diffusers DiT, in float or quantized. */
import { viewOf } from '../../core/tensor.js';
import { FloatLinear } from '../../layers/float-layer.js';
import type { Norm } from '../../ops/linear/input-options.js';
import { series } from '../../sampling/levels.js';
import {
  attentionName,
  LAYERS,
  layerName,
  type Network,
  Passes,
  positionTable,
  type Role,
  TIME_FEATURES,
} from '../architectures/dit.js';
import { type DitConfig, readConfig } from '../architectures/dit-config.js';
import type { Reader } from '../diffusion/load.js';
import type { Linear, Parts } from '../parts.js';
import { presetsFor } from '../tasks/diffusion/presets.js';
import { tensorsOf } from '../tune.js';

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

export const DIT: Reader<DitConfig, Network> = {
  readConfig,
  buildNetwork,
  family: {
    name: 'Dit',
    presets: presetsFor({ iterations: 600, blockIterations: 300, batchSize: 16, tokens: 2 ** 17 }),
    outlineOf({ config: { inChannels, outChannels, classes, grid, patchSize, name }, positions: { device } }) {
      return {
        sampleShape: [inChannels, grid * patchSize, grid * patchSize],
        outChannels,
        classes,
        tokens: grid * grid,
        name,
        device,
      };
    },
    blocksOf: ({ config, mlpNorms }) =>
      series(config.blocks, (block) => ({
        layers: Object.keys(LAYERS).map((role) => layerName(block, role as Role)),
        tensors: tensorsOf(mlpNorms[block] ?? {}),
        attention: attentionName(block),
      })),
    finalTensorsOf: () => [],
    passesOf: (network, sources) => new Passes(network, sources),
  },
};
