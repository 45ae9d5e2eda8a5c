// What the kit runs, in order of worth, since the last stages get only the time that is left.
const { spawnSync } = require('node:child_process');
const { join } = require('node:path');

const kit = join(__dirname, '..', '..');

/**
 * @typedef {object} Stage
 * @property {string} name
 * @property {string[]} command
 * @property {number} seconds its limit
 * @property {Record<string, string>} [env]
 * @property {() => string | false} [whyNot] the reason to skip it, if there is one
 */

/** @param {string[]} command */
function lacks([program = '', ...args]) {
  return spawnSync(program, args, { timeout: 60_000 }).status !== 0;
}

/** @param {{ computeCapability: string, simulated: boolean }} gpu */
function stagesFor({ computeCapability, simulated }) {
  const dq = [process.execPath, join(kit, 'dist', 'cli', 'main.js')];
  const kernels = join(kit, 'prebuilds', 'cuda', 'dq-kernels.fatbin');
  const python = process.env.PYTHON ?? 'python3';
  const inPython = { PYTHONPATH: join(kit, 'python'), DQ_NODE: process.execPath, DQ_CUDA_KERNELS: kernels };
  /** @type {(what: string, probe: string[]) => () => string | false} */
  const needs = (what, probe) => () => (simulated ? 'it needs a real GPU' : lacks(probe) && `it needs ${what}`);
  /** @param {string} packages */
  const needsPython = (packages) =>
    needs(`${packages} with CUDA`, [python, '-c', `import ${packages}; assert torch.cuda.is_available()`]);
  /** @type {(name: string, flags: string) => Stage} */
  const layers = (name, flags) => ({
    name: `time-${name}`,
    command: [...dq, 'bench', '--device', 'cuda', ...flags.split(' ')],
    seconds: 60,
  });
  const profiled = '--set full --launch-count 2 --kernel-name regex:encode|gemm'.split(' ');

  /** @type {Stage[]} */
  const stages = [
    { name: 'selftest', command: [...dq, 'selftest', '--full'], seconds: 240 },
    { name: 'conformance', command: [join(kit, 'dq_tests'), 'cuda', kernels], seconds: 120 },
    layers('orbitquant', '--method orbitquant'),
    { name: 'time-attention', command: [process.execPath, join(__dirname, 'time-attention.js')], seconds: 30 },
    { name: 'time-models', command: [process.execPath, join(__dirname, 'time-models.js')], seconds: 90 },
    {
      name: 'time-pytorch',
      command: [python, join(__dirname, 'time_pytorch.py')],
      seconds: 40,
      whyNot: needsPython('torch'),
    },
    {
      name: 'pytorch',
      command: [python, '-m', 'pytest', '-q', '-p', 'no:cacheprovider', join(kit, 'test', 'interop', 'test_cuda.py')],
      seconds: 120,
      env: inPython,
      whyNot: needsPython('torch, pytest, diffusers, transformers, accelerate, peft'),
    },
    ...[80, 75].map((virtual) => ({
      name: `selftest-compute-${virtual}`,
      command: [...dq, 'selftest'],
      seconds: 60,
      env: { DQ_CUDA_KERNELS: join(kit, `compute_${virtual}.fatbin`) },
      whyNot: () => (simulated || computeCapability !== '9.0') && "it runs the RTX cards' PTX on an H100",
    })),
    layers('int4', '--method orbitquant --format int'),
    layers('nvfp4', '--method orbitquant --format nvfp4'),
    layers('w4a16', '--method rtn --activation-bits 16 --group-size 128'),
    layers('w8a8', '--method rtn --weight-bits 8 --activation-bits 8'),
    layers('svdquant', '--method svdquant --refinements 1'),
    ...['memcheck', 'racecheck'].map((tool) => ({
      name: tool,
      // The library asks the driver for kernels that an image may lack, which the tool would count as errors.
      command: [
        'compute-sanitizer',
        '--tool',
        tool,
        '--report-api-errors',
        'no',
        '--error-exitcode',
        '1',
        ...dq,
        'selftest',
      ],
      seconds: 120,
      whyNot: needs('compute-sanitizer', ['compute-sanitizer', '--version']),
    })),
    {
      name: 'profile',
      command: ['ncu', ...profiled, ...dq, 'bench', '--device', 'cuda', '--shape', '4608x3072x3072'],
      seconds: 60,
      whyNot: needs('Nsight Compute', ['ncu', '--version']),
    },
  ];
  return stages;
}

module.exports = { stagesFor };
