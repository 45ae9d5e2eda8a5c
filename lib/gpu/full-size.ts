// Layers of FLUX and Llama sizes on a real GPU, against the CPU in every row. Only a full card shows a race between blocks.
const { openGpu } = require('../../dist/core/devices.js');
const { parseShape } = require('../../dist/cli/workload.js');
const { Comparison, TOLERANCE } = require('../../dist/gpu/comparison.js');
const { forwardInTurn, IN_FEATURES } = require('../../dist/gpu/selftest.js');
const { QLinear } = require('../../dist/index.js');

const DEVICE = 'cuda';
const REPEATS = 4;
const SHAPES = ['4608x3072x3072', '4096x3072x12288', '4608x15360x3072', '1x4096x14336', '16x14336x4096'];
const LAYERS = [
  ['orbitquant W4A4', {}, true],
  ['rtn W4A8', { method: 'rtn', activationBits: 8 }, true],
  ['rtn W8A8', { method: 'rtn', weightBits: 8, activationBits: 8 }, true],
  ['rtn NVFP4', { method: 'rtn', format: 'nvfp4' }],
  ['rtn W4A16 in groups of 128', { method: 'rtn', activationBits: 16, groupSize: 128, symmetric: false }],
  ['svdquant INT4', { method: 'svdquant', refinements: 1 }],
];

/** Returns the worst error, as a share of its tolerance. */
async function check({ tokens, inFeatures, outFeatures }, options, exact) {
  const comparison = new Comparison(DEVICE);
  const onCpu = await QLinear.quantize(
    comparison.normal([outFeatures, inFeatures], 'f32', inFeatures ** -0.5),
    options,
  );
  const layer = await onCpu.to(DEVICE);
  try {
    for (const dtype of ['f16', 'f32']) {
      const x = comparison.normal([tokens, inFeatures], dtype);
      const input = await comparison.copy(x);
      const run = async (turn) => {
        const y = forwardInTurn(layer, input, turn);
        return y.to('cpu').finally(() => y.dispose());
      };
      const first = await run(0);
      // The tolerance for f32 allows for a tensor core's truncations over the selftest's channels.
      const tolerance = TOLERANCE[dtype] * (dtype === 'f32' ? inFeatures / IN_FEATURES : 1);
      await comparison.expect(dtype, first, await onCpu.forward(x), exact ? 0 : tolerance);
      for (let turn = 1; turn < REPEATS; turn++) {
        if (Buffer.compare(new Uint8Array((await run(turn)).data.buffer), new Uint8Array(first.data.buffer)) !== 0)
          throw new Error(`${dtype}: run ${turn + 1} has other bits than the first`);
      }
    }
    return comparison.worst;
  } finally {
    for (const held of [layer, onCpu, comparison]) held[Symbol.dispose]();
  }
}

async function main(shapes) {
  await openGpu(DEVICE);
  for (const [name, options, exact] of LAYERS) {
    for (const shape of shapes) {
      const outcome = await check(parseShape(shape), options, exact).then(
        (share) => (share === 0 ? "the CPU's bits" : `${share.toFixed(2)} of the tolerance`),
        (error) => {
          process.exitCode = 1;
          return `FAILED ${error.message}`;
        },
      );
      console.log(`${name}, ${shape}: ${outcome}`);
    }
  }
}

main(process.argv.length > 2 ? process.argv.slice(2) : SHAPES);
