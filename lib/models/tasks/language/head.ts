/** Quantizes the output head. A few of its inputs are hundreds of times the others, so those stay in float. */
import { wrongDevice } from '../../../core/devices.js';
import { DqError } from '../../../core/errors.js';
import { FloatLinear } from '../../../layers/float-layer.js';
import type { QuantizeOptions } from '../../../methods/index.js';
import type { Linear } from '../../../ops/table.js';
import { HEAD, type Loaded } from '../../architectures/gpt2.js';
import { runBlocks, Session } from '../../gpt2/network.js';
import { demandOf, type LayerSource, quantizeLayers } from '../../quantize.js';

/** Enough for the Gram matrix of one layer. */
export const HEAD_TOKENS = 4096;

/** Checks them too. */
export function headOptions(weightBits: number, isCalibrated: boolean): QuantizeOptions {
  const options = { method: isCalibrated ? 'gptq' : 'rtn', weightBits, activationBits: 16, groupSize: 64 } as const;
  demandOf(options);
  return options;
}

/** Given windows of text, error feedback moves the rounding error away from the large inputs. */
export async function roundHead(
  { network, layers }: Loaded,
  weightBits: number,
  windows: readonly (readonly number[])[] | undefined,
  signal?: AbortSignal,
): Promise<Linear> {
  const { head, finalNorm, tokenTable } = network;
  const options = { ...headOptions(weightBits, windows !== undefined), signal };
  if (tokenTable.device !== 'cpu') throw wrongDevice('a model to be quantized', tokenTable.device, 'cpu');
  if (!(head instanceof FloatLinear)) throw new DqError('DQ_NO_LAYERS', "the model's head is already quantized");
  const pass = windows && {
    async run(layerFor: LayerSource): Promise<void> {
      const session = new Session(network, windows[0]?.length ?? 0);
      const streams = await runBlocks(network, (name) => layers.get(name) as Linear, windows, session, signal);
      await layerFor(HEAD, streams, { norm: finalNorm });
    },
  };
  return (await quantizeLayers(new Map([[HEAD, head]]), [HEAD], options, pass)).layers.get(HEAD) as Linear;
}

export function withHead(model: Loaded, head: Linear): Loaded {
  return {
    ...model,
    network: { ...model.network, head: HEAD },
    layers: new Map(model.layers).set(HEAD, head),
    tensors: new Map([...model.tensors].filter(([name]) => name !== `${HEAD}.weight`)),
  };
}
