// Prints the table of the bundled model's methods and corrections in docs/performance.md, by `dq-kernels sample`.
const { execFileSync } = require('node:child_process');
const { mkdtempSync, rmSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');

const METHODS = [
  '--method orbitquant --weight-bits 8 --activation-bits 8',
  '--method gptq --group-size 64 --activation-bits 8',
  '--method orbitquant --activation-bits 8',
  '--method svdquant',
  '--method svdquant --format nvfp4',
  '--method robuq --weight-bits 4',
  '--method permuquant',
  '--method rtn --group-size 64',
  '--method orbitquant',
  '--method orbitquant --calibration-tokens 0',
  '--method rtn',
  ...['aqlm', 'liftuq', 'vptq', 'glvq'].map((method) => `--method ${method} --activation-bits 8`),
  '--method aec-svq',
  '--method robuq',
];
const CORRECTIONS = ['dns', 'ptqd', 'q-sched', 'tmpdiff', 'pcr'].map((kind) => `--correction ${kind}`);
/** Only a sampler that adds noise gives PTQD any to take away. */
const WITH_NOISE = ['dns', 'ptqd'].map((kind) => `--eta 1 --correction ${kind}`);

const folder = mkdtempSync(join(tmpdir(), 'dq-samples-'));
const common = ['--json', '--samples', '100', '--output', join(folder, 'samples.png'), ...process.argv.slice(2)];

/** @param {string} flags */
function printRows(flags) {
  // The table compares the papers as they are, and only AEC-SVQ's has compensation.
  const own = [
    '--method',
    'orbitquant',
    ...(flags.includes('aec-svq') ? [] : ['--compensation', '0']),
    ...flags.split(' '),
  ];
  const command = [join(__dirname, '..', '..', 'dist', 'cli', 'main.js'), 'sample', ...own, ...common];
  const { quantized, corrected } = JSON.parse(
    execFileSync(process.execPath, command, { encoding: 'utf8', stdio: 'pipe' }),
  );
  const rows = [[flags, corrected ?? quantized]];
  if (flags === WITH_NOISE[0]) rows.unshift(['--eta 1', quantized]);
  for (const [label, { psnr, bytes }] of rows)
    console.log(`| \`${label}\` | ${psnr.toFixed(1)} | ${(bytes / 1e6).toFixed(2)} |`);
}

try {
  console.log('| Flags | PSNR, dB | MB |\n| --- | --: | --: |');
  for (const flags of [...METHODS, ...CORRECTIONS, ...WITH_NOISE]) printRows(flags);
} finally {
  rmSync(folder, { recursive: true });
}
