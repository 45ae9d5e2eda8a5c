// Times attention at the sizes of FLUX, Wan and Llama. On the test device it shrinks them, and prints no time.
const { openGpu } = require('../../dist/core/devices.js');
const { describeGpu } = require('../../dist/core/info.js');
const { Comparison } = require('../../dist/gpu/comparison.js');
const { ATTENTIONS, HEAD_WIDTH, sized } = require('../../dist/gpu/full-size.js');
const { ops } = require('../../dist/index.js');

const PASSES = 5;

async function main() {
  await openGpu('cuda');
  const { simulated } = describeGpu('cuda').gpu;
  console.log('Attention in f32, by the clock of the host.');
  for (const { model, tokens, heads, kvHeads, causal } of ATTENTIONS) {
    const memory = new Comparison('cuda');
    /** @param {number} count */
    const operand = (count) =>
      memory.copy(memory.normal([1, sized(tokens, simulated), sized(count, simulated), HEAD_WIDTH]));
    const [queries, keys, values] = [await operand(heads), await operand(kvHeads), await operand(kvHeads)];
    let best = Infinity;
    for (let pass = 0; pass < (simulated ? 1 : PASSES); pass++) {
      const start = performance.now();
      const result = await ops.attention(queries, keys, values, { causal });
      best = Math.min(best, performance.now() - start);
      result.dispose();
    }
    const operations = (causal ? 2 : 4) * tokens ** 2 * heads * HEAD_WIDTH;
    console.log(
      `${model}: ${simulated ? 'ran' : `${best.toFixed(2)} ms, ${(operations / best / 1e9).toFixed(1)} TFLOP/s`}`,
    );
    memory[Symbol.dispose]();
  }
}

main();
