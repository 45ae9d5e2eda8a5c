/** Attention through the public call, from new float inputs to a new float result. */
import { Random } from '../../dist/core/random.js';
import { ops, Tensor } from '../../dist/index.js';
import { CHECKED_TOKENS } from './contender.js';
import type { FloatRace } from './float-race.js';

/** Tokens, heads and width: FLUX at 1024x1024, and two of the heads of Wan 2.1 on 81 frames. */
const SHAPES = [
  [4608, 24, 128],
  [32760, 2, 128],
] as const;

/** The first tokens' results, in float64. */
function expectedOf(q: Tensor, k: Tensor, v: Tensor): Float32Array {
  const [, tokens = 0, heads = 0, width = 0] = k.shape;
  const out = new Float32Array(CHECKED_TOKENS * heads * width);
  for (let row = 0; row < CHECKED_TOKENS * heads; row++) {
    const sums = new Float64Array(width);
    let total = 0;
    for (let at = (row % heads) * width; at < tokens * heads * width; at += heads * width) {
      let score = 0;
      for (let i = 0; i < width; i++) score += (q.data[row * width + i] as number) * (k.data[at + i] as number);
      const power = Math.exp(score / Math.sqrt(width));
      total += power;
      for (let i = 0; i < width; i++) sums[i] = (sums[i] as number) + power * (v.data[at + i] as number);
    }
    out.set(
      sums.map((sum) => sum / total),
      row * width,
    );
  }
  return out;
}

export function* attentionRaces(): Generator<FloatRace> {
  for (const [tokens, heads, width] of SHAPES) {
    const random = new Random(0);
    const draw = (): Tensor => Tensor.from(random.normals(tokens * heads * width), [1, tokens, heads, width]);
    const [q, k, v] = [draw(), draw(), draw()];
    const halves = [q, k, v].map(({ data, shape }) => Tensor.from(data, shape, 'bf16')) as [Tensor, Tensor, Tensor];
    yield {
      title: `Attention: ${tokens} tokens, ${heads} heads of ${width}`,
      inputs: { q, k, v },
      tokenShape: [heads, width],
      expected: expectedOf(q, k, v),
      passes: {
        'dq bits: 8': () => ops.attention(q, k, v, { bits: 8 }),
        'dq bf16': () => ops.attention(...halves),
        'dq f32': () => ops.attention(q, k, v),
      },
    };
  }
}
