/** Whole processes on the test device: the commands, and each way in which a GPU can be missing or full. */
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolders } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { cli, cliJson, ROOT, scenario } from '../support/processes.js';

const newFolder = temporaryFolders();
const FATBIN = join(ROOT, 'prebuilds', 'cuda', 'dq-kernels.fatbin');
const onGpu = (name, env) => scenario('gpu', [name], { env: { DQ_TEST_DEVICE: '89', ...env } });

async function expectRefusal(env, code, remedy) {
  const { failure, again, unavailable, onCpu } = await onGpu('open', env);
  expect(failure).toEqual({ code, message: expect.stringContaining(remedy) });
  expect([again, unavailable, onCpu]).toEqual([failure, failure.message, [3, 700]]);
}

test.each([
  ['libcuda-absent.so', 'did not load'],
  ['libm.so.6', 'has no cuDriverGetVersion'],
])('with %s as the driver, the error says so and the CPU still works', (driver, words) =>
  expectRefusal({ DQ_CUDA_DRIVER: driver }, 'DQ_DEVICE_UNAVAILABLE', words),
);

describeOnGpus('a GPU that cannot be used', () => {
  test.each([
    [{ DQ_TEST_DEVICE: 'none' }, 'DQ_DEVICE_UNAVAILABLE', 'nvidia-smi'],
    [
      { DQ_TEST_DEVICE_DRIVER_VERSION: '12080' },
      'DQ_DRIVER_TOO_OLD',
      'CUDA 12.8, and the kernels need 13.0. Update to NVIDIA driver 580',
    ],
    [{ DQ_TEST_DEVICE: '70' }, 'DQ_UNSUPPORTED_GPU', 'RTX 20'],
    [{ DQ_CUDA_KERNELS: 'absent.fatbin' }, 'DQ_KERNELS_MISSING', 'npm run build:cuda'],
    [{ DQ_CUDA_KERNELS: ROOT }, 'DQ_KERNELS_MISSING', 'npm run build:cuda'],
    [{ DQ_CUDA_KERNELS: __filename }, 'DQ_KERNELS_MISSING', 'not a whole fatbin'],
  ])('%j is %s', expectRefusal);

  test('a fatbin that is cut short, or of another version, is refused', async () => {
    const path = join(newFolder(), 'kernels.fatbin');
    const whole = readFileSync(FATBIN);
    writeFileSync(path, whole.subarray(0, whole.length / 2));
    await expectRefusal({ DQ_CUDA_KERNELS: path }, 'DQ_KERNELS_MISSING', 'not a whole fatbin');
    writeFileSync(path, whole.toString('latin1').replaceAll('fingerprinted', 'fingerprintee'), 'latin1');
    const { failure } = await onGpu('open', { DQ_CUDA_KERNELS: path, DQ_TEST_DEVICE: '100' });
    expect(failure).toEqual({ code: 'DQ_KERNELS_MISSING', message: expect.stringContaining('another version') });
  });
});

describeOnGpus('a process', () => {
  test.each(['80', '100', '121'])('runs on sm_%s too', async (generation) => {
    expect(await onGpu('run', { DQ_TEST_DEVICE: generation })).toBe(true);
  });

  // There are four multiprocessors. Two rounds take twice the shared memory of none.
  test.each([
    [20, 2560, [256, 256]],
    [8, 2560, [512, 512]],
    [1, 2560, [1024, 1024]],
    [20, 7168, [1024, 256]],
  ])("codes %i tokens of %i channels in blocks of %j threads, with the CPU's bits", async (tokens, width, threads) => {
    const log = join(newFolder(), 'launches.jsonl');
    const env = { DQ_TEST_DEVICE: '89', DQ_TEST_DEVICE_LOG: log };
    expect(await scenario('gpu', ['wide', tokens, width], { env })).toEqual([true, true]);
    const launches = readFileSync(log, 'utf8').trim().split('\n').map(JSON.parse);
    expect(launches.filter(({ kernel }) => kernel === 'encode').map(({ block }) => block[0])).toEqual(threads);
  });

  describe.each(['1', '0', '2'])('with DQ_TEST_DEVICE_POOLS=%s', (pools) => {
    const env = { DQ_TEST_DEVICE_POOLS: pools, DQ_TEST_DEVICE_MEMORY: '4000000' };

    test('lives through running out of memory', async () => {
      expect(await onGpu('fill', env)).toEqual({
        failure: { code: 'DQ_OUT_OF_MEMORY', message: expect.stringContaining('of 4000000 are free. Dispose') },
        call: 'DQ_OUT_OF_MEMORY',
        untouched: true,
        recovered: true,
      });
    });

    test('gets its memory back', async () => expect(await onGpu('churn', env)).toBe(true));
  });

  test('shares a GPU among workers, which may end in mid-call', async () => {
    expect(await onGpu('workers')).toEqual(Array(10).fill(true));
  });

  test('may exit with work queued', async () => expect(await onGpu('exit')).toBe(true));
});

describeOnGpus('the commands', () => {
  test('selftest runs every kernel, and says that it was simulated', async () => {
    const { status, stdout } = await cli(['selftest', '--device', 'cuda:4']);
    expect([status, stdout]).toEqual([
      0,
      expect.stringMatching(/sm_120.*simulated.*PASSED: (\d+) of \1 kernels ran, simulated/s),
    ]);
  });

  test.each([
    ['a wrong constant', (ptx) => ptx.replaceAll('0fCB400000', '0fCB400001'), 'relative error'],
    ['a missing barrier', (ptx) => ptx.replace(/bar\.sync\s+0;/g, ''), 'CUDA_ERROR'],
  ])('selftest fails on kernels with %s', async (_, damage, words) => {
    const folder = newFolder();
    const kept = join(ROOT, 'build-cuda', 'kernels');
    cpSync(join(kept, 'sm_89.cubin'), join(folder, 'sm_89.cubin'));
    writeFileSync(join(folder, 'sm_89.ptx'), damage(readFileSync(join(kept, 'sm_89.ptx'), 'utf8')));
    const { status, stdout } = await cli(['selftest', '--json'], {
      env: { DQ_TEST_DEVICE: '89', DQ_TEST_DEVICE_KERNELS: folder },
    });
    const { passed, checks } = JSON.parse(stdout);
    expect([status, passed]).toEqual([1, false]);
    expect(checks).toContainEqual(expect.objectContaining({ passed: false, failure: expect.stringContaining(words) }));
  });

  test('bench runs FLUX and Llama shapes, and claims no speed', async () => {
    const { simulated, peaks, results } = await cliJson(['bench', '--device', 'cuda:2']);
    expect([simulated, peaks, results.length]).toEqual([true, undefined, 9]);
    for (const result of results) {
      expect(Object.keys(result).filter((key) => /Ms$|PerSecond|Peak/.test(key))).toEqual([]);
      expect(result.outputError).toBeGreaterThan(0.1);
      expect(result.outputError).toBeLessThan(0.16);
    }
  });

  test('bench calls cuBLAS where it loads, and says why not elsewhere', async () => {
    const library = join(newFolder(), 'libcublas.so');
    execFileSync('c++', ['-shared', '-fPIC', '-o', library, join(ROOT, 'test', 'scenarios', 'cublas.cpp')]);
    const bench = async (shape, DQ_CUBLAS) =>
      (await cli(['bench', '--device', 'cuda', '--shape', shape], { env: { DQ_CUBLAS } })).stdout;
    const accepted = await bench('5x96x40', library);
    expect(accepted).toContain('Simulated on the CPU');
    expect(accepted).not.toContain('No cuBLAS');
    expect(await bench('5x96x41', library)).toContain('No cuBLAS: cublasGemmEx failed with status 7');
    expect(await bench('5x96x40', 'libcublas-absent.so')).toContain('No cuBLAS: libcublas-absent.so');
  });

  test.each(['selftest', 'bench --device cuda'])('%s without a driver is an error', async (line) => {
    const { error } = await cliJson(line.split(' '), { env: { DQ_CUDA_DRIVER: 'libcuda-absent.so' } });
    expect(error.code).toBe('DQ_DEVICE_UNAVAILABLE');
  });
});
