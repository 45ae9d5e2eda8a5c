// Packs dq-gpu-kit.tar.gz from what `npm test` has built. With --quick it leaves out what only a real GPU can run.
const { chmodSync, cpSync, existsSync, mkdirSync, rmSync, statSync, symlinkSync } = require('node:fs');
const { join, sep } = require('node:path');
const { cudaRoot } = require('../build/cuda-toolkit.js');
const { BINDING } = require('../build/library-paths.js');
const { root, run } = require('../run.js');

const MOST_BYTES = 50 * 2 ** 20;
const NAME = 'dq-gpu-kit';
const isQuick = process.argv.includes('--quick');
const folder = join(root, 'build-kit');
const kit = join(folder, NAME);
const archive = join(folder, `${NAME}.tar.gz`);

/** @type {(from: string, to?: string) => void} */
function add(from, to = from) {
  if (!existsSync(join(root, from))) throw new Error(`${from} is missing; run npm test first`);
  cpSync(join(root, from), join(kit, to), { recursive: true, filter: (path) => !path.includes('__pycache__') });
}

/** An H100's own image has no INT4 kernels, so the RTX cards' PTX is assembled for it. @param {number} virtual */
function addForH100(virtual) {
  const [tools, cubin] = [join(cudaRoot(), 'bin'), join(folder, `${virtual}.cubin`)];
  const ptx = join(root, 'build-cuda', 'kernels', `compute_${virtual}.ptx`);
  run(join(tools, 'ptxas'), ['--fmad=false', '-arch=sm_90', '-o', cubin, ptx]);
  const fatbin = join(kit, `compute_${virtual}.fatbin`);
  run(join(tools, 'fatbinary'), [
    '--64',
    '--compress=false',
    `--create=${fatbin}`,
    `--image3=kind=elf,sm=90,file=${cubin}`,
  ]);
}

function addPython() {
  const binding = join(kit, 'python', 'dq_kernels');
  const isOwn = (/** @type {string} */ path) => !/__pycache__|fatbin$/.test(path) && !path.endsWith(`${sep}node`);
  cpSync(join(BINDING, 'dq_kernels'), binding, { recursive: true, filter: isOwn });
  symlinkSync(join('..', '..'), join(binding, 'node'));
  for (const name of ['test_cuda.py', 'models.py', 'support.py']) add(join('test', 'interop', name));
}

if (process.platform !== 'linux' || process.arch !== 'x64') throw new Error('the kit is packed on Linux for x64');
rmSync(folder, { recursive: true, force: true });
mkdirSync(kit, { recursive: true });
run(process.execPath, [join('scripts', 'build', 'bundle-quantizer.js'), kit, '--with-node']);
add(join('node_modules', 'commander'));
add(join('prebuilds', 'cuda'));
add(join('build-native', 'dq_tests'), 'dq_tests');
for (const name of ['run.js', 'stages.js', 'models.js', 'time-attention.js', 'time-models.js', 'time_pytorch.py'])
  add(join('scripts', 'gpu-kit', name));
add(join('test', 'fixtures', 'pipeline-shapes.json'));
add(join('scripts', 'gpu-kit', 'run'), 'run');
chmodSync(join(kit, 'run'), 0o755);
if (!isQuick) {
  addPython();
  for (const virtual of [75, 80]) addForH100(virtual);
  run('strip', [join(kit, 'node'), join(kit, 'dq_tests')]);
}
// Not xz, which many hosts' images lack.
run('tar', ['-I', isQuick ? 'gzip -1' : 'gzip -9', '-cf', archive, '-C', folder, NAME]);
const { size } = statSync(archive);
console.log(`${archive}: ${(size / 2 ** 20).toFixed(1)} MiB`);
if (!isQuick && size > MOST_BYTES) throw new Error('the kit is over 50 MiB');
