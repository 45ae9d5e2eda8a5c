// Reports on the kernels' machine code, and on the test device's counters. Fails if any limit below is broken.
const { join } = require('node:path');
const { root } = require('../run.js');
const { FATBIN, GENERATIONS, hasTestDevice } = require('./device.js');
const { imageHeaders, nvccHeaders } = require('./fatbin-headers.js');
const { MULTIPROCESSORS, printTable, withLaunchLog } = require('./launch-log.js');
const { readKernels } = require('./machine-code.js');

/** @typedef {import('./launch-log.js').Launch} Launch */

const TARGETS = ['75', '80', '86', '89', '90', '120f'];
const MAX_GEMV_READS = 1.1;
const MAX_LAUNCHES = { llama: 10, flux: 12 };
const PRODUCT = /^(?:gemv|gemm_medium|gemm_large|attention)_([a-z\d]+)/;

/** What each kind of kernel must be made of. Emulated s4 would show as S8. */
const NATIVE_MMA = {
  s4: /^IMMA\.\d+\.S4\.S4/,
  u4: /^IMMA\.\d+\.S4\.U4/,
  s8: /^IMMA\.\d+\.[SU]8\.S8/,
  f16: /^HMMA\.\d+\.F32/,
  nvfp4: /^OMMA\.SF\.16864\.F32\.E2M1\.E2M1\.UE4M3/,
  mxfp4: /^OMMA\.SF\.16864\.F32\.E2M1\.E2M1\.E8/,
};

/**
 * The most main-loop instructions per MMA that a large tile may have on any target, and CUTLASS's like kernel.
 * @type {[scheme: string, limit: number, cutlass?: string][]}
 */
const MAIN_LOOPS = [
  ['s4_row', 2.1, 'cutlass_s4'],
  ['s8_byte_row', 2.4, 'cutlass_s8'],
  ['s8_widened_row', 2.7],
  ['s8_table2_row', 3],
  ['s8_table_row', 4.7],
  ['nvfp4', 2.7],
  ['mxfp4', 2.7],
  ['f16_int4', 5.2, 'cutlass_f16'],
  ['s4_group64', 12.7],
  ['u4_group64', 12.7],
  ['s8_widened_group64', 8.6],
  ['s8_table_nvfp4', 12.7],
  ['s8_table_mxfp4', 14.7],
];

/** @type {[name: string, options: object][]} */
const GEMV_LAYERS = [
  ['orbitquant W4A4', {}],
  ['orbitquant W2A4', { weightBits: 2 }],
  ['orbitquant W3A3', { weightBits: 3, activationBits: 3 }],
  ['orbitquant W6A6', { weightBits: 6, activationBits: 6 }],
  ['orbitquant W8A8', { weightBits: 8, activationBits: 8 }],
  ['svdquant INT4', { method: 'svdquant', refinements: 1 }],
  ['svdquant NVFP4', { method: 'svdquant', format: 'nvfp4', refinements: 1 }],
  ['rtn MXFP4', { method: 'rtn', format: 'mxfp4' }],
  ['rtn W4A8 g64, zero points', { method: 'rtn', activationBits: 8, groupSize: 64, symmetric: false }],
  ['rtn W4A16 g128, zero points', { method: 'rtn', activationBits: 16, groupSize: 128, symmetric: false }],
  ['aqlm 2x8 A8', { method: 'aqlm', activationBits: 8, iterations: 0, beamWidth: 1 }],
  ['vptq v4k256 A8', { method: 'vptq', activationBits: 8, vectorLength: 4, codeBits: 8, iterations: 0 }],
  ['glvq 8D A8', { method: 'glvq', activationBits: 8, iterations: 0 }],
  ['robuq ternary', { method: 'robuq' }],
];

/** @type {string[]} */
const broken = [];

/**
 * @param {boolean} holds
 * @param {string} otherwise
 */
function hold(holds, otherwise) {
  if (!holds) broken.push(otherwise);
}

/** @param {import('./machine-code.js').Kernel | undefined} kernel */
function perMma(kernel) {
  return kernel?.loop && kernel.loop.instructions / kernel.loop.mmas.length;
}

function reportMachineCode() {
  const byTarget = TARGETS.map((target) => readKernels(join(root, 'build-cuda', 'kernels', `sm_${target}.cubin`)));
  const summary = byTarget.map((kernels, index) => {
    const products = kernels.filter(({ name }) => PRODUCT.test(name));
    const native = products.filter(({ name, loop }) => {
      const kind = /** @type {keyof typeof NATIVE_MMA} */ (PRODUCT.exec(name)?.[1]);
      const isNative = loop?.mmas.every((opcode) => NATIVE_MMA[kind].test(opcode)) ?? false;
      hold(isNative, `sm_${TARGETS[index]} ${name} has no main loop of native ${kind} MMAs`);
      return isNative;
    });
    const spilling = kernels.filter(({ localBytes }) => localBytes > 0);
    for (const { name } of spilling) hold(false, `sm_${TARGETS[index]} ${name} uses local memory`);
    const atomics = kernels.filter(({ floatAtomics }) => floatAtomics > 0);
    hold(products.length > 0 && atomics.length === 0, `sm_${TARGETS[index]} has float atomics, or no GEMM`);
    return [
      `sm_${TARGETS[index]}`,
      `${native.length} of ${products.length}`,
      `${spilling.length}`,
      `${atomics.length}`,
    ];
  });
  printTable([
    ['target', 'products and attentions on native MMAs', 'kernels that spill', 'with float atomics'],
    ...summary,
  ]);

  const cutlass = readKernels(join(root, 'build-device', 'cutlass.cubin'));
  const shown = (/** @type {number | undefined} */ count) => count?.toFixed(2) ?? '-';
  const loops = MAIN_LOOPS.map(([scheme, ownLimit, peer]) => {
    const ofPeer = perMma(cutlass.find(({ name }) => name === peer));
    const limit = scheme === 's4_row' ? Math.min(ownLimit, ofPeer ?? 0) : ownLimit;
    const counts = byTarget.map((kernels, index) => {
      const isTuring = TARGETS[index] === '75';
      const count = perMma(kernels.find(({ name }) => name === `gemm_${isTuring ? 'medium' : 'large'}_${scheme}`));
      hold(
        isTuring || (count ?? 0) <= limit,
        `sm_${TARGETS[index]} ${scheme} has ${count} instructions per MMA; the limit is ${limit}`,
      );
      return shown(count);
    });
    return [scheme, ...counts, shown(ofPeer)];
  });
  console.log(
    'Main-loop instructions per MMA, the MMA included and NOPs not. sm_75 has the medium tile and smaller MMAs.',
  );
  printTable([['scheme', ...TARGETS.map((target) => `sm_${target}`), 'CUTLASS sm_89'], ...loops]);
}

/**
 * What a GEMV cannot do without. In memory a ternary code takes two bits, on every device.
 * @param {{ attributes: { weightBits: number, width: number, outFeatures: number }, tensors: Record<string, { data: Uint8Array }> }} description
 */
function packedBytes({ attributes: { weightBits, width, outFeatures }, tensors }) {
  const codes = (Math.ceil(weightBits) * width * outFeatures) / 8;
  return ['scales', 'zeros', 'up'].reduce((sum, role) => sum + (tensors[role]?.data.byteLength ?? 0), codes);
}

/** @param {() => Launch[]} takeLaunches */
async function reportCounters(takeLaunches) {
  const { info, QLinear, Tensor } = require(join(root, 'dist', 'index.js'));
  const { unwrapLayer } = require(join(root, 'dist', 'layers', 'qlinear.js'));
  const { selftest } = require(join(root, 'dist', 'gpu', 'selftest.js'));
  /** @type {string[]} */
  const devices = info().devices.slice(1);
  hold(devices.length === GENERATIONS.length, 'the test device did not open');

  const conflicts = [];
  for (const [index, device] of devices.entries()) {
    const { passed, kernels } = await selftest(device);
    hold(passed, `sm_${GENERATIONS[index]} fails its self-test, or that misses a kernel`);
    const launches = takeLaunches();
    // Anywhere in a product; the encoder's gathers follow a random permutation, and cannot avoid them.
    const count = launches.reduce(
      (sum, each) => sum + (/^gem[mv]_/.test(each.kernel) ? each.bankConflicts : each.mainLoopBankConflicts),
      0,
    );
    hold(count === 0, `sm_${GENERATIONS[index]} has ${count} bank conflicts`);
    conflicts.push([
      `sm_${GENERATIONS[index]}`,
      `${new Set(launches.map(({ kernel }) => kernel)).size} of ${kernels}`,
      `${count}`,
    ]);
  }
  printTable([['test device', 'kernels run', 'bank conflicts in products and MMA loops'], ...conflicts]);

  const [inFeatures, outFeatures] = [4096, 1024];
  const values = (/** @type {number[]} */ ...shape) =>
    Tensor.from(
      new Float32Array(shape.reduce((a, b) => a * b)).map((_, index) => Math.sin(index ** 1.5)),
      shape,
      'f16',
    );
  const [weight, row] = [values(outFeatures, inFeatures), values(inFeatures)];
  const rows = [];
  for (const [name, options] of GEMV_LAYERS) {
    const onCpu = await QLinear.quantize(weight, options);
    const bytes = packedBytes(await unwrapLayer(name, onCpu).describe());
    const cells = [];
    for (const [index, device] of devices.entries()) {
      const [layer, x] = await Promise.all([onCpu.to(device), row.to(device)]);
      const gate = Tensor.zeros([outFeatures], 'f16', device);
      await layer.forward(x, {
        norm: { weight: x },
        modulation: { shift: x },
        activation: 'gelu',
        gate,
        residual: gate,
      });
      const launches = takeLaunches();
      hold(launches.length === 2, `${name} takes ${launches.length} launches on sm_${GENERATIONS[index]}`);
      hold((launches.at(-1)?.grid[0] ?? 0) >= MULTIPROCESSORS, `${name} leaves multiprocessors idle`);
      // The weights are the largest read, and count each time that they are asked for. The rest is shared through the caches.
      const [weights, ...others] = (launches.at(-1)?.reads ?? []).sort((a, b) => b.distinctSectors - a.distinctSectors);
      const ratio =
        (32 * others.reduce((sum, read) => sum + read.distinctSectors, weights?.sectors ?? Number.NaN)) / bytes;
      hold(ratio <= MAX_GEMV_READS, `${name} reads ${ratio} times its bytes on sm_${GENERATIONS[index]}`);
      cells.push(`${ratio.toFixed(3)} in ${launches.length}`);
      layer.dispose();
    }
    rows.push([name, ...cells]);
  }
  console.log(
    `One token by ${inFeatures} by ${outFeatures} with every fusion: the GEMV's reads over the packed bytes, and the layer's launches.`,
  );
  printTable([['layer', ...GENERATIONS.map((generation) => `sm_${generation}`)], ...rows]);
}

/** Llama's block is at its real size, and FLUX's has two heads. @param {() => Launch[]} takeLaunches */
async function reportBlocks(takeLaunches) {
  const { flux, fluxOptions, LLAMA_8B, LLAMA_OPTIONS, llama } = require('../gpu-kit/models.js');
  const device = /** @type {const} */ (`cuda:${GENERATIONS.indexOf('89')}`);
  /** @type {(model: keyof typeof MAX_LAUNCHES, title: string, launches: Launch[]) => void} */
  const show = (model, title, launches) => {
    hold(launches.length <= MAX_LAUNCHES[model], `${title} takes ${launches.length} launches`);
    printTable([[title, 'blocks'], ...launches.map(({ kernel, grid }) => [kernel, `${grid[0]}`])]);
  };
  const language = await llama({ ...LLAMA_8B, blocks: 1, vocabulary: 64, past: 512 }, LLAMA_OPTIONS, device);
  await language.step();
  // The lookup goes before the block. The head's two launches and the draw follow.
  const block = takeLaunches().slice(1, -3);
  show('llama', 'A block of Llama 8B at one token', block);
  const products = block.filter(({ kernel }) => kernel.startsWith('gemv'));
  hold(
    products.length === 4 && products.every(({ grid: [blocks = 0] }) => blocks >= MULTIPROCESSORS),
    'Llama 8B leaves multiprocessors idle',
  );
  language.dispose();

  const picture = await flux({ width: 256, textTokens: 16, side: 8 }, fluxOptions('int'), device);
  await picture.embed();
  takeLaunches();
  await picture.run([1]);
  show('flux', 'A single block of FLUX', takeLaunches());
  picture.dispose();
}

async function main() {
  reportMachineCode();
  const isLikeNvcc = imageHeaders(FATBIN).join() === nvccHeaders(TARGETS).join();
  hold(isLikeNvcc, "the fatbin's images are not labelled as nvcc labels them");
  await withLaunchLog(GENERATIONS, async (takeLaunches) => {
    await reportCounters(takeLaunches);
    await reportBlocks(takeLaunches);
  });
  for (const problem of broken) console.error(`FAIL ${problem}`);
  if (broken.length > 0) process.exitCode = 1;
}

if (hasTestDevice('the CUDA report')) main();
