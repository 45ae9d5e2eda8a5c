// Times attention at the sizes of FLUX, Wan and Llama. On the test device it shrinks them, and prints no time.
const { openGpu } = require('../../dist/core/devices.js');
const { describeGpu } = require('../../dist/core/info.js');
const { Comparison } = require('../../dist/gpu/comparison.js');
const { ATTENTIONS, HEAD_WIDTH, sized } = require('../../dist/gpu/full-size.js');
const { ratedPeaksOf } = require('../../dist/gpu/rated-peaks.js');
const { ops } = require('../../dist/index.js');

const PASSES = 5;

async function main() {
  await openGpu('cuda');
  const { name, simulated } = describeGpu('cuda').gpu;
  const peaks = ratedPeaksOf(name);
  console.log('Attention on f16 tensors, with the coding of its operands, by the clock of the host.');
  for (const { model, tokens, heads, kvHeads, causal } of ATTENTIONS) {
    const memory = new Comparison('cuda');
    /** @param {number} count */
    const operand = (count) =>
      memory.copy(memory.normal([1, sized(tokens, simulated), sized(count, simulated), HEAD_WIDTH], 'f16'));
    const [queries, keys, values] = [await operand(heads), await operand(kvHeads), await operand(kvHeads)];
    for (const bits of /** @type {const} */ ([16, 8])) {
      let best = Infinity;
      for (let pass = 0; pass < (simulated ? 1 : PASSES); pass++) {
        const start = performance.now();
        const result = await ops.attention(queries, keys, values, { causal, bits });
        best = Math.min(best, performance.now() - start);
        result.dispose();
      }
      const rate = (1000 * (causal ? 2 : 4) * tokens ** 2 * heads * HEAD_WIDTH) / best;
      const peak = peaks?.[bits === 8 ? 's8' : 'f16'];
      const share = peak ? `, ${((100 * rate) / peak).toFixed(0)}% of the rated peak` : '';
      const figures = `${best.toFixed(2)} ms, ${(rate / 1e12).toFixed(1)} TOP/s${share}`;
      console.log(`${model} in ${bits} bits: ${simulated ? 'ran' : figures}`);
    }
    memory[Symbol.dispose]();
  }
}

main();
