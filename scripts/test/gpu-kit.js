// Rehearses the GPU kit on the test device: unpacked in an empty folder, with no Node on the path.
// It takes the archive that is named, and runs every stage. Without one it packs a quick one, and runs fewer.
const { deepEqual, match } = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join, resolve } = require('node:path');
const { root, run } = require('../run.js');
const { hasTestDevice, testDeviceEnvironment } = require('./device.js');

/** The other tests run the conformance suite and `bench` on the test device too. */
const QUICK_STAGES = ['selftest', 'time-attention', 'time-models', 'memcheck'];

/** @type {(folder: string, stages: string[], env?: object) => [number | null, string]} */
function runKit(folder, stages, env = {}) {
  const own = { PATH: join(folder, 'absent'), ...testDeviceEnvironment(['89']), ...env };
  const { status } = spawnSync(join(folder, 'dq-gpu-kit', 'run'), stages, { cwd: folder, env: own, stdio: 'inherit' });
  return [status, readFileSync(join(folder, 'report.md'), 'utf8')];
}

/** Its int8 MMA takes one operand for unsigned. @param {string} folder */
function brokenKernels(folder) {
  const [kept, broken] = [join(root, 'build-cuda', 'kernels'), join(folder, 'broken')];
  mkdirSync(broken);
  cpSync(join(kept, 'sm_89.cubin'), join(broken, 'sm_89.cubin'));
  writeFileSync(
    join(broken, 'sm_89.ptx'),
    readFileSync(join(kept, 'sm_89.ptx'), 'utf8').replaceAll('.s32.s8.s8', '.s32.u8.s8'),
  );
  return broken;
}

if (hasTestDevice('the rehearsal of the GPU kit')) {
  const [, , given] = process.argv;
  if (given === undefined) run(process.execPath, [join('scripts', 'gpu-kit', 'pack.js'), '--quick']);
  const folder = mkdtempSync(join(tmpdir(), 'dq-kit-'));
  try {
    run('tar', ['-xf', given === undefined ? join('build-kit', 'dq-gpu-kit.tar.gz') : resolve(given), '-C', folder]);
    const [status, report] = runKit(folder, given === undefined ? QUICK_STAGES : []);
    deepEqual(status, 0, report);
    match(report, /nothing was timed.*Llama's attention.*selftest: passed.*time-models: passed.*memcheck: skipped/s);
    console.log('With a broken kernel, it must fail and go on:');
    const [failed, told] = runKit(folder, ['selftest', 'time-attention'], {
      DQ_TEST_DEVICE_KERNELS: brokenKernels(folder),
    });
    deepEqual(failed, 1, told);
    match(told, /relative error.*selftest: FAILED.*time-attention: passed/s);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
