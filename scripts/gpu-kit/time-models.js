// Times FLUX's blocks and a decode step of Llama 8B, with random weights. On the test device it shrinks them, and prints no time.
const { openGpu } = require('../../dist/core/devices.js');
const { describeGpu } = require('../../dist/core/info.js');
const { FLUX, flux, fluxOptions, LLAMA_8B, LLAMA_OPTIONS, llama } = require('./models.js');

/** The first two passes build the graph. */
const PASSES = 8;
/** So many of Llama's blocks are several times the size of any card's cache. */
const LLAMA_BLOCKS = 4;
const PAST = 512;

async function main() {
  await openGpu('cuda');
  const { gpu, bytesPerSecond } = describeGpu('cuda');
  const { simulated } = gpu;
  /** @type {(what: string, run: () => Promise<unknown>, before?: () => Promise<void>) => Promise<void>} */
  const time = async (what, run, before) => {
    let best = Infinity;
    for (let pass = 0; pass < (simulated ? 1 : PASSES); pass++) {
      await before?.();
      const start = performance.now();
      await run();
      best = Math.min(best, performance.now() - start);
    }
    console.log(`${what}: ${simulated ? 'ran' : `${best.toFixed(2)} ms`}`);
  };
  console.log(
    `By the clock of the host, with integer attention. Rated memory: ${(bytesPerSecond / 1e9).toFixed(0)} GB/s.`,
  );

  const sizes = simulated
    ? { blocks: 1, width: 256, hidden: 512, heads: 4, vocabulary: 256 }
    : { ...LLAMA_8B, blocks: LLAMA_BLOCKS, rounds: LLAMA_8B.blocks / LLAMA_BLOCKS };
  const language = await llama({ ...sizes, past: PAST }, LLAMA_OPTIONS, 'cuda');
  await time(`A token of Llama 8B after ${PAST}, W4A8 at ${language.bitsPerWeight.toFixed(2)} bits`, language.step);
  language.dispose();

  for (const format of /** @type {const} */ ([undefined, gpu.computeCapability.startsWith('12') ? 'nvfp4' : 'int'])) {
    const picture = await flux(simulated ? { width: 128, textTokens: 8, side: 4 } : FLUX, fluxOptions(format), 'cuda');
    const name = `FLUX at 1024x1024, W4A4 ${format ?? 'levels'} at ${picture.bitsPerWeight.toFixed(2)} bits`;
    await time(`${name}, a double block`, () => picture.run([0]), picture.embed);
    await time(`${name}, a single block`, () => picture.run([1]), picture.embed);
    const step = simulated ? [0, 1] : [...Array(FLUX.doubleBlocks).fill(0), ...Array(FLUX.singleBlocks).fill(1)];
    await time(`${name}, all blocks of a step`, () => picture.run(step), picture.embed);
    picture.dispose();
  }
}

main();
