// Estimates a FLUX step and a Llama 8B token on an RTX 4090, from what the test device counts at their real widths.
// Nothing here is a measured time. docs/results/gpu.md explains the model.
const { ratedPeaksOf } = require('../../dist/gpu/rated-peaks.js');
const { FLUX, flux, fluxOptions, LLAMA_8B, LLAMA_OPTIONS, llama } = require('../gpu-kit/models.js');
const { hasTestDevice } = require('../test/device.js');
const { MULTIPROCESSORS, printTable, withLaunchLog } = require('../test/launch-log.js');

/** @typedef {import('../test/launch-log.js').Launch} Launch */

const PEAKS = /** @type {Record<string, number>} */ (ratedPeaksOf('NVIDIA GeForce RTX 4090'));
const BYTES_PER_SECOND = 1008e9;
/** Each multiprocessor issues four instructions in a clock, at 2.52 GHz. */
const INSTRUCTIONS_PER_SECOND = MULTIPROCESSORS * 4 * 2.52e9;
const MMA_DEPTHS = /** @type {Record<string, number>} */ ({ s4: 64, s8: 32, f16: 16 });
/** What a launch in a graph adds. It is a guess. */
const LAUNCH_SECONDS = 2e-6;
/** The cautious case. The GEMM reached about half of its bound on an H100, and the other two are guesses. */
const CAUTIOUS = { arithmetic: 0.5, memory: 0.75, launchSeconds: 4e-6 };
/** The tokens that are really run: a twelfth of FLUX's. */
const SAMPLE = { width: FLUX.width, textTokens: 128, side: 16 };
const GROWTH = (FLUX.textTokens + FLUX.side ** 2) / (SAMPLE.textTokens + SAMPLE.side ** 2);
const PAST = 512;

/** @param {Launch} launch */
function kindOf({ kernel }) {
  return /^(gemm|gemv|attention)_/.exec(kernel)?.[1] ?? 'other';
}

/**
 * The seconds of a launch with `growth` times its tokens: if it ran at its bound, and in the cautious case.
 * @type {(launch: Launch, growth: number) => [number, number]}
 */
function secondsOf(launch, growth) {
  const kind = kindOf(launch);
  const work = kind === 'gemv' ? 1 : kind === 'attention' ? growth ** 2 : growth;
  const mma = /_(s4|s8|f16)_/.exec(launch.kernel)?.[1] ?? 'f16';
  const tensor = (work * launch.mma * 2 * 16 * 8 * (MMA_DEPTHS[mma] ?? 0)) / (PEAKS[mma] ?? 0);
  const issue = (work * launch.instructions) / INSTRUCTIONS_PER_SECOND;
  const linear = kind === 'gemv' ? 1 : growth;
  const read = (linear * 32 * launch.reads.reduce((sum, each) => sum + each.distinctSectors, 0)) / BYTES_PER_SECOND;
  const written = (linear * 32 * launch.sectorsWritten) / BYTES_PER_SECOND;
  // A GEMM has a multiprocessor to itself, so nothing hides its one write. The rest overlap memory and arithmetic.
  const compute = kind === 'gemm' ? Math.max(tensor, issue) + written : Math.max(tensor, issue);
  const memory = kind === 'gemm' ? 0 : read + written;
  return [
    LAUNCH_SECONDS + Math.max(compute, memory),
    CAUTIOUS.launchSeconds + Math.max(compute / CAUTIOUS.arithmetic, memory / CAUTIOUS.memory),
  ];
}

/** @type {(name: string, parts: [launches: Launch[], times: number][], growth: number) => string[]} */
function rowOf(name, parts, growth) {
  const total = (/** @type {0 | 1} */ which, /** @type {string | undefined} */ kind) =>
    parts
      .flatMap(([launches, times]) =>
        launches.map((each) => (kind && kindOf(each) !== kind ? 0 : 1000 * times * secondsOf(each, growth)[which])),
      )
      .reduce((a, b) => a + b);
  const atBound = ['gemm', 'gemv', 'attention', 'other', undefined].map((kind) => total(0, kind));
  return [name, ...[...atBound, total(1, undefined)].map((ms) => ms.toPrecision(3))];
}

/** @param {() => Launch[]} take */
async function estimate(take) {
  const rows = [['estimated ms', 'GEMM', 'GEMV', 'attention', 'other', 'all, at the bounds', 'all, cautious']];
  const language = await llama({ ...LLAMA_8B, blocks: 1, past: PAST }, LLAMA_OPTIONS, 'cuda');
  await language.step();
  const launches = take();
  const ends = [...launches.splice(0, 1), ...launches.splice(-3)];
  rows.push(
    rowOf(
      `A Llama 8B token after ${PAST}`,
      [
        [launches, LLAMA_8B.blocks],
        [ends, 1],
      ],
      1,
    ),
  );
  language.dispose();

  for (const format of /** @type {const} */ ([undefined, 'int'])) {
    const picture = await flux(SAMPLE, fluxOptions(format), 'cuda');
    await picture.embed();
    take();
    /** @type {[Launch[], number][]} */
    const parts = [];
    for (const [block, times] of [FLUX.doubleBlocks, FLUX.singleBlocks].entries()) {
      await picture.run([block]);
      parts.push([take(), times]);
    }
    rows.push(rowOf(`FLUX's blocks, ${format ?? 'levels'}`, parts, GROWTH));
    picture.dispose();
  }
  printTable(rows);
}

// With as many tokens for each multiprocessor as at full size, the same tiles and block sizes are chosen.
if (hasTestDevice('the estimates')) withLaunchLog(['89'], estimate, Math.round(MULTIPROCESSORS / GROWTH));
