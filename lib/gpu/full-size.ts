/** The selftest's checks at the sizes of FLUX, Wan and Llama. Only a full card shows a race between blocks. */
import { bytesOf } from '../core/memory.js';
import { emptyTensor, Tensor, viewOf } from '../core/tensor.js';
import { QLinear } from '../layers/qlinear.js';
import type { QuantizeOptions } from '../methods/index.js';
import { indicesOf } from '../ops/lookup.js';
import { attention } from '../ops/public/attention.js';
import { eagerOps } from '../ops/table.js';
import { drawWords } from '../ops/token-draw.js';
import { type Case, type Comparison, forwardInTurn, TOLERANCE, TOLERATED_CHANNELS } from './comparison.js';
import { FORMATS } from './formats.js';
import { DRAWS, INTEGER_TOLERANCE } from './model-checks.js';

const REPEATS = 4;
/** What the sizes are divided by on the test device. */
const SHRINK = 128;
type Sizes = readonly [number, number, number];

/** Tokens, inputs and outputs. */
const SHAPES: readonly Sizes[] = [
  [4608, 3072, 3072],
  [4096, 3072, 12288],
  [4608, 15360, 3072],
  [7800, 1536, 8960],
  [1, 4096, 14336],
  [16, 14336, 4096],
];
/** These formats get all of those shapes. The others get Llama's square layer, with so many tokens. */
const MAIN_FORMATS = [
  'orbitquant W4A4',
  'orbitquant W8A8',
  'orbitquant INT4',
  'orbitquant NVFP4',
  'rtn W4A8',
  'rtn W4A16 in groups of 128, zero points',
  'svdquant INT4',
];
const SQUARE = 4096;
const SQUARE_TOKENS = [1, 512];

const VAE_CHANNELS = 128;
export const HEAD_WIDTH = 128;
export const ATTENTIONS = [
  { model: 'FLUX', tokens: 4608, heads: 24, kvHeads: 24, causal: false },
  { model: 'Wan', tokens: 7800, heads: 12, kvHeads: 12, causal: false },
  { model: 'Llama', tokens: 2048, heads: 32, kvHeads: 8, causal: true },
] as const;

export function sized(size: number, simulated: boolean): number {
  return simulated ? Math.ceil(size / SHRINK) : size;
}

/** Every row of the first run against the CPU, and the other runs against the first, bit for bit. */
async function checkRuns(
  comparison: Comparison,
  what: string,
  run: (turn: number) => Tensor | Promise<Tensor>,
  expected: Tensor,
  tolerance: number,
): Promise<void> {
  const fetch = async (turn: number): Promise<Tensor> => {
    using result = await run(turn);
    return await result.to('cpu');
  };
  const first = await fetch(0);
  await comparison.expect(what, viewOf(first, 0, expected.shape), expected, tolerance);
  for (let turn = 1; turn < REPEATS; turn++) {
    if (Buffer.compare(bytesOf((await fetch(turn)).data), bytesOf(first.data)) !== 0)
      throw new Error(`${what}: run ${turn + 1} has other bits than the first`);
  }
}

async function checkLayer(
  comparison: Comparison,
  tokenCounts: readonly number[],
  [inFeatures, outFeatures]: readonly [number, number],
  options: QuantizeOptions,
  exact = false,
): Promise<void> {
  using onCpu = await QLinear.quantize(
    comparison.normal([outFeatures, inFeatures], 'f32', inFeatures ** -0.5),
    options,
  );
  using layer = await onCpu.to(comparison.device);
  for (const tokens of tokenCounts) {
    for (const dtype of ['f16', 'f32'] as const) {
      const x = comparison.normal([tokens, inFeatures], dtype);
      const input = await comparison.copy(x);
      // A tensor core truncates, so its error grows with the channels, and not with their root.
      const tolerance = TOLERANCE[dtype] * (dtype === 'f32' ? Math.max(inFeatures / TOLERATED_CHANNELS, 1) : 1);
      const run = (turn: number): Tensor => forwardInTurn(layer, input, turn);
      await checkRuns(comparison, `${tokens} ${dtype} tokens`, run, await onCpu.forward(x), exact ? 0 : tolerance);
    }
  }
}

async function checkAttention(comparison: Comparison, [tokens, heads, kvHeads]: Sizes, causal: boolean): Promise<void> {
  const halves = [heads, kvHeads, kvHeads].map((count) => comparison.normal([1, tokens, count, HEAD_WIDTH], 'f16'));
  const floats = halves.map((operand) => Tensor.from(operand.toFloat32Array(), operand.shape));
  const attend = (own: Tensor[], bits: 8 | 16 = 16): Promise<Tensor> =>
    attention(...(own as [Tensor, Tensor, Tensor]), { causal, bits });
  const expected = viewOf(await attend(floats), 0, [tokens, heads * HEAD_WIDTH]);
  for (const [what, operands, bits, tolerance] of [
    ['f32', floats, 16, TOLERANCE.f32],
    ['f16', halves, 16, TOLERANCE.f16],
    ['int8', halves, 8, INTEGER_TOLERANCE],
  ] as const) {
    const copies = await Promise.all(operands.map((operand) => comparison.copy(operand)));
    await checkRuns(comparison, what, () => attend(copies, bits), expected, tolerance);
  }
}

/** One query after a long past, whose keys are split among blocks. */
async function checkDecoding(comparison: Comparison, keys: number): Promise<void> {
  const operands = [
    [1, 32],
    [keys, 8],
    [keys, 8],
  ].map((own) => comparison.normal([1, ...own, HEAD_WIDTH])) as [Tensor, Tensor, Tensor];
  const copies = (await Promise.all(operands.map((operand) => comparison.copy(operand)))) as typeof operands;
  const expected = viewOf(await attention(...operands), 0, [32, HEAD_WIDTH]);
  await checkRuns(comparison, 'f32', () => attention(...copies), expected, TOLERANCE.f32);
}

/** A VAE's group norm, which is cut into slices. */
async function checkGroupNorm(comparison: Comparison, pixels: number): Promise<void> {
  const input = comparison.normal([1, pixels, VAE_CHANNELS]);
  const normalise = async (own: Tensor): Promise<Tensor> => {
    const out = emptyTensor(own.shape, 'f32', own.device);
    await eagerOps().groupNorm({ input: own, groups: 32, epsilon: 1e-6, activation: 'silu', out });
    return out;
  };
  const copy = await comparison.copy(input);
  const expected = viewOf(await normalise(input), 0, [pixels, VAE_CHANNELS]);
  await checkRuns(comparison, 'f32', () => normalise(copy), expected, TOLERANCE.f32);
}

/** Llama's vocabulary, which several blocks search. */
async function checkDraws(comparison: Comparison, classes: number): Promise<void> {
  const logits = comparison.normal([DRAWS.length, classes], 'f32', 20);
  const draw = async (place: (tensor: Tensor) => Promise<Tensor>): Promise<Tensor> => {
    const out = await place(Tensor.zeros([DRAWS.length]));
    const own = await place(Tensor.from(logits.toFloat32Array().slice(), logits.shape));
    await eagerOps().tokenDraw({ logits: own, words: await place(drawWords(DRAWS)), out });
    return Tensor.from(Float32Array.from(indicesOf(await out.to('cpu'))), [1, DRAWS.length]);
  };
  const expected = await draw(async (tensor) => tensor);
  await checkRuns(comparison, 'tokens', () => draw((tensor) => comparison.copy(tensor)), expected, 0);
}

export function fullSizeCases(simulated: boolean): Case[] {
  const fitted = (sizes: Sizes): Sizes => sizes.map((size) => sized(size, simulated)) as unknown as Sizes;
  return [
    ...FORMATS.flatMap(([name, options, exact]): Case[] => {
      if (MAIN_FORMATS.includes(name))
        return SHAPES.map(fitted).map(([tokens, ...features]) => [
          `${name}, ${tokens}x${features.join('x')}`,
          (each) => checkLayer(each, [tokens], features, options, exact),
        ]);
      // Shrunk, these would only repeat the usual checks.
      if (simulated) return [];
      return [
        [`${name}, ${SQUARE}x${SQUARE}`, (each) => checkLayer(each, SQUARE_TOKENS, [SQUARE, SQUARE], options, exact)],
      ];
    }),
    ...ATTENTIONS.map(({ model, tokens, heads, kvHeads, causal }): Case => {
      const sizes = fitted([tokens, heads, kvHeads]);
      return [`${model}'s attention, ${sizes[0]} tokens`, (each) => checkAttention(each, sizes, causal)];
    }),
    ['a decode step of attention', (each) => checkDecoding(each, sized(32768, simulated))],
    ["a VAE's group norm", (each) => checkGroupNorm(each, sized(512 * 512, simulated))],
    ["draws from Llama's vocabulary", (each) => checkDraws(each, 128256)],
  ];
}
