/** Layers on bf16 tokens, beside PyTorch's. */
import { parseShape, Workload } from '../../dist/cli/workload.js';
import { FloatLinear, QLinear, Tensor } from '../../dist/index.js';
import { CHECKED_TOKENS } from './contender.js';
import type { FloatRace } from './float-race.js';

const SHAPES = ['1024x3072x3072', '256x3072x12288'];

export async function* bf16Races(): AsyncGenerator<FloatRace> {
  for (const name of SHAPES) {
    const workload = new Workload(parseShape(name));
    const { shape, weight, x } = workload;
    const halves = Tensor.from(x.data, x.shape, 'bf16');
    const out = Tensor.zeros([shape.tokens, shape.outFeatures], 'bf16');
    using packed = await QLinear.quantize(weight, { method: 'rtn', groupSize: 128, activationBits: 16 });
    using float = await FloatLinear.from(Tensor.from(weight.data, weight.shape, 'bf16'));
    yield {
      title: `${name}, on bf16 tokens`,
      inputs: { x, weight },
      tokenShape: [shape.inFeatures],
      expected: (await workload.expected()).subarray(0, CHECKED_TOKENS * shape.outFeatures),
      passes: {
        'dq rtn W4A16 g128': () => packed.forwardSync(halves, { out }),
        'dq FloatLinear': () => float.forwardSync(halves, { out }),
        'dq rtn W4A16 g128, f32 tokens': () => packed.forwardSync(x, { out }),
      },
    };
  }
}
