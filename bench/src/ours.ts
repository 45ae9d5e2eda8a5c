import { formatMethod } from '../../dist/cli/layer-columns.js';
import type { Workload } from '../../dist/cli/workload.js';
import { type QLinear, type QuantizeOptions, Tensor } from '../../dist/index.js';
import type { Contender } from './contender.js';

export async function ourContender(workload: Workload, options: QuantizeOptions): Promise<Contender> {
  const { layers, description } = await workload.quantize(options);
  const { bitsPerWeight, activationBits } = layers[0] as QLinear;
  const out = Tensor.zeros([workload.shape.tokens, workload.shape.outFeatures]);
  return {
    name: `dq ${formatMethod(description.attributes)}`,
    role: 'ours',
    bitsPerWeight,
    groupSize: description.attributes.groupSize,
    arithmetic: activationBits === 16 ? 'float' : 'int',
    pass() {
      for (const layer of layers) layer.forwardSync(workload.x, { out });
    },
    output: () => out.toFloat32Array(),
    dispose() {
      for (const layer of layers) layer.dispose();
    },
  };
}
