// Builds the wheel, installs it and PyTorch into an empty environment outside the checkout, and runs the first example
// of docs/guides/pytorch.md there, with no Node on the path. It downloads several GB.
const { match } = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const { mkdtempSync, readdirSync, readFileSync, rmSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { root, run } = require('../run.js');
const { PYTHON } = require('../build/wheels.js');

run(process.execPath, [join('scripts', 'build', 'wheel.js')]);
const [wheel = ''] = readdirSync(join(root, 'build-wheel'));
const peers = readFileSync(join(root, 'test', 'interop', 'requirements.txt'), 'utf8').match(
  /^(torch|transformers)=.*/gm,
);
const [, example = ''] =
  /```python\n(.*?)```/s.exec(readFileSync(join(root, 'docs', 'guides', 'pytorch.md'), 'utf8')) ?? [];

const folder = mkdtempSync(join(tmpdir(), 'dq-wheel-'));
try {
  const bin = join(folder, 'environment', 'bin');
  const python = join(bin, 'python');
  run(PYTHON, ['-m', 'venv', join(folder, 'environment')]);
  const wanted = [`${join(root, 'build-wheel', wheel)}[torch]`, ...(peers ?? [])];
  run(python, ['-m', 'pip', 'install', '--quiet', '--no-compile', '--disable-pip-version-check', ...wanted]);
  const env = { ...process.env, PATH: bin, PYTHONPATH: '', DQ_NODE: '' };
  const script = `import dq_kernels\nprint(dq_kernels.info())\n${example}`;
  const printed = execFileSync(python, ['-c', script], { cwd: folder, env, encoding: 'utf8' });
  console.log(printed);
  match(printed, /Paris/);
} finally {
  rmSync(folder, { recursive: true, force: true });
}
