/** What only a whole process shows: loading, workers, exit, memory and the environment. */
import { spawnSync } from 'node:child_process';
import { copyFileSync, cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { info, QLinear, saveLayers, Tensor } from '../../lib/index.js';
import { fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { CLI, cliJson, node, ROOT, scenario, start } from '../support/processes.js';

const newFolder = temporaryFolders();
const onLinux = process.platform === 'linux' ? test : test.skip;
const onEmulator = process.arch === 'x64' && (process.env.CI || !spawnSync('qemu-x86_64').error) ? test : test.skip;
const MIB = 2 ** 20;

test('results have the same bits in every process and for any thread count', async () => {
  const runs = await Promise.all(['1', '2', '7'].map((DQ_THREADS) => scenario('digests', [], { env: { DQ_THREADS } })));
  expect(runs.map(({ threads }) => threads)).toEqual([1, 2, 7]);
  for (const { digests } of runs) expect(digests).toEqual(runs[0].digests);
});

test('workers can load it one after another and together, and end in mid-call', async () => {
  const digests = await scenario('workers', ['6']);
  expect(digests).toHaveLength(26);
  expect(new Set(digests).size).toBe(1);
});

test('long jobs in any number of workers hold up no call, no file and no exit', async () => {
  expect(await scenario('service')).toEqual({ ended: 0 });
});

test("a convolution's scratch memory does not grow with the image", async () => {
  // All patches of this image would take 1,296 MiB.
  expect(await scenario('large-image')).toBeLessThan(128);
});

test('the process can exit in mid-call', async () => {
  expect(await scenario('exit')).toBe('exiting');
});

describe('memory', () => {
  const path = join(newFolder(), 'large.safetensors');
  beforeAll(async () => {
    const layer = await QLinear.quantize(Tensor.zeros([2048, 2048]));
    await saveLayers(path, Object.fromEntries(Array.from({ length: 48 }, (_, index) => [index, layer])));
  });

  test.each(['dispose', 'forget'])('of a 96 MiB model returns after each %s', async (ending) => {
    const rounds = await scenario('memory', [path, ending]);
    for (const { loaded, released } of rounds) expect(loaded - released).toBeGreaterThan(80 * MIB);
    expect(rounds[9].released - rounds[0].released).toBeLessThan(96 * MIB);
  });

  test('is reported to V8, so forgotten layers do not pile up', async () => {
    // 1600 MiB are made in all.
    expect(await scenario('pressure')).toBeLessThan(600 * MIB);
  });
});

describe('the environment', () => {
  test.each(info().supportedIsas)('DQ_ISA=%s selects that instruction set', async (isa) => {
    expect(await cliJson(['info'], { env: { DQ_ISA: isa } })).toMatchObject({ isa });
  });

  test.each([
    ['DQ_ISA', process.arch === 'x64' ? 'neon' : 'avx2'],
    ['DQ_ISA', 'fast'],
    ['DQ_THREADS', '0'],
    ['DQ_THREADS', '2x'],
  ])('%s=%s is an error, not a fallback', async (name, value) => {
    const { error } = await cliJson(['info'], { env: { [name]: value } });
    expect(error).toEqual({ code: 'DQ_INVALID_ENVIRONMENT', message: expect.stringContaining(name) });
  });

  onEmulator.each([
    ['Nehalem', 'portable'],
    ['Haswell', 'avx2'],
  ])('the same binary runs on an emulated %s, with %s kernels', async (cpu, isa) => {
    const script = `
      const { info, QLinear, Tensor } = require('./dist');
      QLinear.quantize(Tensor.from(new Float32Array(128).fill(1), [2, 64]), { method: 'rtn' }).then((layer) =>
        console.log(info().isa, Math.round(layer.forwardSync(Tensor.from(new Float32Array(64).fill(1))).data[1])));`;
    const { stdout } = await start('qemu-x86_64', ['-cpu', cpu, process.execPath, '--jitless', '-e', script], {
      env: { DQ_CUDA_DRIVER: 'none' },
    });
    expect(stdout).toBe(`${isa} 64\n`);
  });

  onLinux('the thread count follows the CPUs that the process may use', async () => {
    const { stdout } = await start('taskset', ['-c', '0', process.execPath, CLI, 'info', '--json'], {
      env: { DQ_THREADS: '' },
    });
    expect(JSON.parse(stdout).threads).toBe(1);
  });
});

describe('loading', () => {
  /** The built package in another folder, without its addon. */
  function installedCopy() {
    const folder = join(newFolder(), 'node_modules', 'dq-kernels');
    cpSync(join(ROOT, 'dist'), join(folder, 'dist'), { recursive: true });
    copyFileSync(join(ROOT, 'package.json'), join(folder, 'package.json'));
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
    return folder;
  }

  test('import and require give the same few names', async () => {
    const script = `
      import { createRequire } from 'node:module';
      import * as imported from 'dq-kernels';
      const required = createRequire(import.meta.url)('dq-kernels');
      console.log(Object.keys(required).filter((name) => imported[name] === required[name]).sort().join());`;
    expect((await node(['--input-type=module', '-e', script])).stdout).toBe(
      'Batcher,Calibration,Correction,Dit,DqError,Encoder,FloatLinear,Gpt2,Graph,LanguageModel,Pipeline,QConv2d,QLinear,Sampler,Tensor,Unet,autotune,info,loadCalibration,loadLayers,loadLora,loadTensors,ops,saveCalibration,saveLayers\n',
    );
  });

  test('the types serve ES modules and CommonJS', async () => {
    const source = `
      import { QLinear, Tensor } from 'dq-kernels';
      export async function run(x: Tensor): Promise<Tensor> {
        using layer = await QLinear.quantize(x, { method: 'rtn', groupSize: 64 });
        // @ts-expect-error: options are typed by method
        await QLinear.quantize(x, { method: 'orbitquant', groupSize: 64 });
        const [q, k] = await QLinear.forwardShared([layer, layer], x);
        return layer.forward(q, { residual: k });
      }`;
    const compilerOptions = {
      module: 'node20',
      target: 'es2022',
      strict: true,
      noUncheckedIndexedAccess: true,
      noEmit: true,
    };
    const project = writeFiles(join(installedCopy(), '..', '..'), {
      'a.mts': source,
      'b.cts': source,
      'tsconfig.json': JSON.stringify({ compilerOptions }),
    });
    expect(await start(join(ROOT, 'node_modules', '.bin', 'tsc'), ['-p', project])).toMatchObject({
      status: 0,
      stdout: '',
    });
  });

  onLinux('a missing addon says what was tried, and a prebuild is found by platform and libc', async () => {
    const folder = installedCopy();
    const run = async () => JSON.parse((await node([join(folder, 'dist/cli/main.js'), 'info', '--json'])).stdout);
    const { error } = await run();
    expect(error.code).toBe('DQ_ADDON_LOAD');
    expect(error.message).toMatch(/a local build .* the prebuild .*npm rebuild.*DQ_ADDON_PATH/);

    const libc = process.report.getReport().header.glibcVersionRuntime ? 'glibc' : 'musl';
    const prebuild = join(folder, 'prebuilds', `linux-${process.arch}`, `dq-kernels.${libc}.node`);
    mkdirSync(join(prebuild, '..'), { recursive: true });
    copyFileSync(info().addon, prebuild);
    writeFiles(folder, { 'build/Release/dq_kernels.node': 'not a library' });
    expect((await run()).addon).toBe(prebuild);
  });

  test('a bundle finds the addon through DQ_ADDON_PATH, and results are arrays that V8 owns', async () => {
    const outfile = join(newFolder(), 'bundle.js');
    const contents = `
      const { QLinear, Tensor } = require('./dist');
      QLinear.quantize(Tensor.zeros([4, 4])).then(async (layer) => {
        const { buffer } = (await layer.forward(Tensor.zeros([4]))).data;
        // An external or pooled buffer would be copied, not moved.
        console.log(structuredClone(buffer, { transfer: [buffer] }).byteLength, buffer.byteLength);
      });`;
    buildSync({ stdin: { contents, resolveDir: ROOT }, bundle: true, platform: 'node', outfile });
    expect((await node([outfile])).stderr).toContain('DQ_ADDON_LOAD');
    expect((await node([outfile], { env: { DQ_ADDON_PATH: info().addon } })).stdout).toBe('16 0\n');
  });

  test("a bundle that is an ES module works with the manual's banner, tokenizer and all", async () => {
    const outfile = join(newFolder(), 'bundle.mjs');
    const [, js] = /--banner:js="(.*)"/.exec(readFileSync(join(ROOT, 'docs', 'guides', 'install.md'), 'utf8'));
    const contents = `
      import { Gpt2 } from './dist/index.js';
      const model = await Gpt2.load(process.argv[2]);
      console.log((await model.logits('a')).shape[0]);`;
    buildSync({
      stdin: { contents, resolveDir: ROOT },
      bundle: true,
      platform: 'node',
      format: 'esm',
      banner: { js },
      outfile,
    });
    expect((await node([outfile, fixture('gpt2')], { env: { DQ_ADDON_PATH: info().addon } })).stdout).toBe('1\n');
  });
});

test('examples/layer.mjs runs', async () => {
  expect(await node([join(ROOT, 'examples', 'layer.mjs')], { cwd: newFolder() })).toMatchObject({
    status: 0,
    stderr: '',
  });
});
