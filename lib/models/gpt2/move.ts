/** Copying a model to another device, and freeing it. */
import type { Device } from '../../core/devices.js';
import type { Tensor } from '../../core/tensor.js';
import type { Norm } from '../../layers/input-options.js';
import type { Loaded } from './load.js';
import type { Block, Linear } from './network.js';

export function disposeModel({ network, layers }: Loaded): void {
  const norms = [network.finalNorm, ...network.blocks.flatMap((block) => [block.attentionNorm, block.mlpNorm])];
  const tensors = [network.tokenTable, network.positionTable, ...norms.flatMap(({ weight, bias }) => [weight, bias])];
  for (const part of [network.head, ...layers.values(), ...tensors]) part?.dispose();
}

/** If it fails, it frees what it has copied. */
export async function copyModel(loaded: Loaded, device: Device, signal: AbortSignal | undefined): Promise<Loaded> {
  const { network } = loaded;
  const copies: (Tensor | Linear)[] = [];
  const kept = <Part extends Tensor | Linear>(part: Part): Part => {
    copies.push(part);
    return part;
  };
  const copyTensor = async (tensor: Tensor): Promise<Tensor> => kept(await tensor.to(device, { signal }));
  const copyNorm = async ({ weight, bias, ...settings }: Norm): Promise<Norm> => ({
    ...settings,
    weight: weight && (await copyTensor(weight)),
    bias: bias && (await copyTensor(bias)),
  });
  try {
    const layers = new Map<string, Linear>();
    let head: Linear | undefined;
    for (const [name, layer] of loaded.layers) {
      layers.set(name, kept(await layer.to(device, signal)));
      if (layer === network.head) head = layers.get(name);
    }
    const blocks: Block[] = [];
    for (const block of network.blocks) {
      blocks.push({
        ...block,
        attentionNorm: await copyNorm(block.attentionNorm),
        mlpNorm: await copyNorm(block.mlpNorm),
      });
    }
    return {
      ...loaded,
      layers,
      network: {
        ...network,
        blocks,
        head: head ?? kept(await network.head.to(device, signal)),
        tokenTable: await copyTensor(network.tokenTable),
        positionTable: await copyTensor(network.positionTable),
        finalNorm: await copyNorm(network.finalNorm),
      },
    };
  } catch (error) {
    for (const copy of copies) copy.dispose();
    throw error;
  }
}
