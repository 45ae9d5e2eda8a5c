/** Whole processes on the test device: the commands, and each way in which a GPU can be missing or full. */
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fixture, temporaryFolders } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { cli, cliJson, ROOT, scenario } from '../support/processes.js';

const launchesIn = (log) => readFileSync(log, 'utf8').trim().split('\n').map(JSON.parse);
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
    [{ DQ_TEST_DEVICE_DRIVER_VERSION: '11080' }, 'DQ_DRIVER_TOO_OLD', 'need 12.0. Update to NVIDIA driver 525'],
    [{ DQ_TEST_DEVICE: '70' }, 'DQ_UNSUPPORTED_GPU', 'RTX 20'],
    [{ DQ_CUDA_KERNELS: 'absent.fatbin' }, 'DQ_KERNELS_MISSING', 'npm run build:cuda'],
    [{ DQ_CUDA_KERNELS: ROOT }, 'DQ_KERNELS_MISSING', 'npm run build:cuda'],
    [{ DQ_CUDA_KERNELS: __filename }, 'DQ_KERNELS_MISSING', 'not a whole fatbin'],
  ])('%j is %s', expectRefusal);

  test('the driver need be no newer than the CUDA that built the kernels', async () => {
    const path = join(newFolder(), 'kernels.fatbin');
    const fatbin = readFileSync(FATBIN);
    // The header of the PTX, which comes last, has its version: 9 for CUDA 13, and 8 for CUDA 12.
    let last = 16;
    while (fatbin.readUInt16LE(last) !== 1) last += fatbin.readUInt32LE(last + 4) + fatbin.readUInt32LE(last + 8);
    fatbin.writeUInt16LE(8, last + 26);
    writeFileSync(path, fatbin);
    expect(await onGpu('run', { DQ_CUDA_KERNELS: path, DQ_TEST_DEVICE_DRIVER_VERSION: '12000' })).toBe(true);
  });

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

  // There are four multiprocessors. For two rounds, a block's threads must hold the token, 16 channels each.
  test.each([
    [20, 2560, [256, 128]],
    [16, 2560, [256, 256]],
    [8, 2560, [512, 512]],
    [1, 2560, [1024, 1024]],
    [20, 7168, [512, 256]],
    [20, 15360, [1024, 1024]],
    [20, 16640, [256, 1024]],
  ])("codes %i tokens of %i channels in blocks of %j threads, with the CPU's bits", async (tokens, width, threads) => {
    const log = join(newFolder(), 'launches.jsonl');
    const env = { DQ_TEST_DEVICE: '89', DQ_TEST_DEVICE_LOG: log };
    expect(await scenario('gpu', ['wide', tokens, width], { env })).toEqual([true, true]);
    const launches = launchesIn(log);
    expect(launches.filter(({ kernel }) => kernel.startsWith('encode')).map(({ block }) => block[0])).toEqual(threads);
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

describeOnGpus.each(['75', '89', '120'])('filling the card as sm_%s', (generation) => {
  /** Resolves to the errors against the CPU, whether each layer alone gives the same bits, and the shared call's launches. */
  async function shared(tokens, width, layers, env = {}) {
    const log = join(newFolder(), 'launches.jsonl');
    const args = ['shared', tokens, width, JSON.stringify(layers)];
    const result = await scenario('gpu', args, {
      env: { DQ_TEST_DEVICE: generation, DQ_TEST_DEVICE_LOG: log, ...env },
    });
    const launches = launchesIn(log);
    const own = launches.filter(({ fromGraph }) => fromGraph).map(({ kernel, grid }) => `${kernel} ${grid[0]}`);
    return { ...result, launches: own };
  }

  test("layers of mixed widths share one GEMV, which cuts their rows among blocks and keeps the CPU's bits", async () => {
    const layers = [130, 64, 70].map((rows, index) => [rows, { weightBits: [4, 5, 8][index], activationBits: 8 }]);
    // Six panels, two octets, and four splits of the 35 blocks.
    expect(await shared(11, 2240, layers)).toEqual({
      errors: [0, 0, 0],
      alone: true,
      launches: ['encode 16', 'gemv_s8_any_row 48'],
    });
  });

  test('weight-only layers read few tokens directly', async () => {
    const options = { method: 'rtn', activationBits: 16, groupSize: 64 };
    const { errors, ...rest } = await shared(3, 1090, [
      [70, options],
      [9, options],
    ]);
    expect(rest).toEqual({ alone: true, launches: ['gemv_f16_int4 6'] });
    expect(Math.max(...errors)).toBeLessThan(2 ** -20);
  });

  test('one with a branch needs the encoder, and leaves the bits of the other as they are', async () => {
    const options = { activationBits: 16, groupSize: 64 };
    const { errors, ...rest } = await shared(3, 1090, [
      [70, { ...options, method: 'rtn' }],
      [40, { ...options, method: 'svdquant', rank: 4, refinements: 0 }],
    ]);
    expect(rest).toEqual({ alone: true, launches: ['encode_with_branch 9', 'gemv_f16_int4 6'] });
    expect(Math.max(...errors)).toBeLessThan(2 ** -20);
  });

  // The widths give one block, an even count, and an odd one that goes round the stages. Turing has no large tile.
  (generation === '75' ? test.skip : test).each([64, 256, 1216])(
    'a last wave runs as half tiles, %i wide',
    async (width) => {
      const format = generation === '120' ? 'nvfp4' : 'int';
      const layers = [512, 250].map((rows) => [rows, { format }]);
      // Nine tiles on two multiprocessors.
      const { errors, alone, launches } = await shared(380, width, layers, { DQ_TEST_DEVICE_SMS: '2' });
      expect([alone, launches[1], launches.length]).toEqual([
        true,
        `gemm_large_${format === 'int' ? 's4_row' : format} 10`,
        2,
      ]);
      expect(Math.max(...errors)).toBeLessThanOrEqual(format === 'int' ? 0 : 2 ** -20);
    },
  );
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

  test.each([
    ['generate', 'llama/llama', ['--raw', '--max-tokens=5'], 'token_draw'],
    ['sample', 'pipelines/flux', ['--steps=4', '--width=8', '--height=8'], 'sampler_step'],
  ])('a later step of %s is one graph', async (command, model, flags, last) => {
    const folder = newFolder();
    const log = join(folder, 'launches.jsonl');
    const output = command === 'sample' ? ['-o', join(folder, 'fox.png')] : [];
    const line = [command, fixture(model), '--prompt=a fox', '--device=cuda', ...flags, ...output];
    expect((await cli(line, { env: { DQ_TEST_DEVICE: '89', DQ_TEST_DEVICE_LOG: log } })).status).toBe(0);
    const launches = launchesIn(log);
    const [begin, end] = launches.flatMap(({ kernel }, index) => (kernel === last ? index : [])).slice(-2);
    const step = launches.slice(begin + 1, end);
    expect(step.length).toBeGreaterThan(10);
    expect(step.filter(({ fromGraph }) => !fromGraph)).toEqual([]);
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
