// Finds the CUDA compiler and the tools that the tests need, or installs pinned wheels of them into a local cache.
const { spawnSync } = require('node:child_process');
const { existsSync, realpathSync } = require('node:fs');
const { delimiter, dirname, join } = require('node:path');
const { install } = require('./wheels.js');

const COMPILER_WHEELS = [
  'nvidia-cuda-nvcc==13.0.88',
  'nvidia-cuda-crt==13.0.88',
  'nvidia-nvvm==13.0.88',
  'nvidia-cuda-runtime==13.0.96',
  'nvidia-cuda-cccl==13.0.85',
];
const CHECKER_WHEELS = ['nvidia-cutlass==4.2.0.0', 'nvidia-cuda-cuobjdump==13.2.86', 'nvidia-cuda-nvdisasm==13.2.86'];

/** The root of an installed toolkit of CUDA 12.9 or 13, if there is one. Earlier ones lack the FP4 target. */
function installedToolkit() {
  const homes = [process.env.CUDA_HOME, process.env.CUDA_PATH].flatMap((home) => (home ? [join(home, 'bin')] : []));
  const nvcc = [...homes, ...(process.env.PATH ?? '').split(delimiter), '/usr/local/cuda/bin']
    .map((folder) => join(folder, process.platform === 'win32' ? 'nvcc.exe' : 'nvcc'))
    .find(
      (path) =>
        existsSync(path) &&
        /release (12\.9|13\.)/.test(spawnSync(path, ['--version'], { encoding: 'utf8' }).stdout ?? ''),
    );
  return nvcc && dirname(dirname(realpathSync(nvcc)));
}

/** The folder with bin/nvcc and include/cuda.h. */
function cudaRoot() {
  return installedToolkit() ?? join(install(COMPILER_WHEELS), 'nvidia', 'cu13');
}

/** CUTLASS's headers, and the folder with the disassembler. */
function checkers() {
  const folder = install(CHECKER_WHEELS);
  return {
    cutlass: join(folder, 'cutlass_library', 'source', 'include'),
    tools: join(folder, 'nvidia', 'cu13', 'bin'),
  };
}

module.exports = { cudaRoot, checkers };
