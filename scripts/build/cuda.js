// Builds prebuilds/cuda/dq-kernels.fatbin, and with --test-device the test device too.
// With --optional, a missing compiler is a notice and no failure, except in CI.
const { spawnSync } = require('node:child_process');
const { checkers, cudaRoot } = require('./cuda-toolkit.js');
const { buildWithCmake } = require('../run.js');

const withTestDevice = process.argv.includes('--test-device');

function findTools() {
  try {
    if (spawnSync('cmake', ['--version']).error) throw new Error('cmake was not found');
    if (withTestDevice && process.platform !== 'linux') throw new Error('the test device needs Linux');
    return { root: cudaRoot(), cutlass: withTestDevice ? checkers().cutlass : '' };
  } catch (error) {
    const optional = process.argv.includes('--optional') && !process.env.CI;
    console.error(
      `${optional ? 'SKIPPED the CUDA kernels and all their tests' : 'Cannot build the CUDA kernels'}: ${error}`,
    );
    console.error('They need CMake, and either CUDA 12.9 or 13, or a Python with pip.');
    return process.exit(optional ? 0 : 1);
  }
}

const { root, cutlass } = findTools();
buildWithCmake('.', 'build-cuda', ['DQ_FATBIN=ON', 'DQ_LIBRARY=OFF', `DQ_CUDA_ROOT=${root}`]);
if (withTestDevice)
  buildWithCmake('tools/ptx-device', 'build-device', [`DQ_CUDA_ROOT=${root}`, `DQ_CUTLASS_INCLUDE=${cutlass}`]);
