import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { info, loadLayers, QLinear, saveLayers, Tensor } from '../../lib/index.js';
import { C_TESTS, PREFIX } from '../../scripts/build/library-paths.js';
import { describeWithLibrary, resultsInNode, saveEveryFormat } from '../support/bindings.js';
import { encode, fixture, frame, temporaryFolders, unframe } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { ROOT, start } from '../support/processes.js';
import { normal } from '../support/tensors.js';

const newFolder = temporaryFolders();
const checkpoint = join(newFolder(), 'all.safetensors');
const LIBRARY = ['lib', 'lib64'].map((folder) => join(PREFIX, folder, 'libdq.so')).find(existsSync);

async function program(name, args, env = {}) {
  const { stdout, ...end } = await start(join(C_TESTS, name), args, { env });
  expect(end).toEqual({ status: 0, signal: null, stderr: '' });
  return stdout;
}

async function expectNodesBits(mode, device = 'cpu') {
  const output = join(newFolder(), 'results');
  await program('run_layers', [mode, checkpoint, output]);
  const expected = await resultsInNode(checkpoint, device);
  expect(readFileSync(output).equals(expected)).toBe(true);
}

/** Each file's status from C and from Node, and C's message. */
async function openBothWays(contents) {
  const folder = newFolder();
  const paths = contents.map((_, index) => join(folder, `${index}.safetensors`));
  for (const [index, content] of contents.entries()) writeFileSync(paths[index], content);
  const lines = (await program('open_files', paths)).split('\n');
  expect(lines).toHaveLength(paths.length + 1);
  const outcomes = [];
  for (const [index, path] of paths.entries()) {
    const node = await loadLayers(path).then(
      () => 'DQ_OK',
      (error) => error.code,
    );
    outcomes.push({ c: lines[index].split(' ')[0], node, message: lines[index] });
  }
  return outcomes;
}

describeWithLibrary('libdq', () => {
  beforeAll(() => saveEveryFormat(checkpoint));

  test.each(['default', 'own-threads', 'caller-threads'])("gives Node's bits for every format: %s", (mode) =>
    expectNodesBits(mode),
  );

  describeOnGpus('on the test device', () => {
    test.each(['cuda', 'cuda-graph'])("gives Node's bits on the caller's stream: %s", (mode) =>
      expectNodesBits(mode, 'cuda'),
    );
  });

  test('builds a layer from tensors, and answers every misuse with a status', async () => {
    const printed = await program('contract', [checkpoint], { DQ_CUDA_DRIVER: join(newFolder(), 'absent.so') });
    expect(printed.trim()).toBe(info().version);
  });

  test('lives through the failure of each allocation in turn, and leaks nothing', async () => {
    expect(Number(await program('fail_allocations', [checkpoint]))).toBeGreaterThan(1000);
  });

  test('exports the functions of its header and nothing else, and needs no Node', () => {
    const header = readFileSync(join(PREFIX, 'include', 'dq.h'), 'utf8');
    const declared = Array.from(header.matchAll(/^DQ_API .*?(dq_\w+)\(/gm), ([, name]) => name);
    const symbols = (flag) => execFileSync('nm', ['-D', '-j', flag, LIBRARY], { encoding: 'utf8' }).trim().split('\n');
    expect(symbols('--defined-only').sort()).toEqual(declared.sort());
    expect(symbols('--undefined-only').filter((name) => /^(napi_|node_|uv_|abort|exit)/.test(name))).toEqual([]);
  });

  test('is found by pkg-config, with which the example builds', async () => {
    const env = { PKG_CONFIG_PATH: join(dirname(LIBRARY), 'pkgconfig'), LD_LIBRARY_PATH: dirname(LIBRARY) };
    const script = 'cc -Wall -Werror "$0" $(pkg-config --cflags --libs dq) -o layer && ./layer "$1"';
    const { stdout, stderr } = await start('sh', ['-c', script, join(ROOT, 'examples', 'layer.c'), checkpoint], {
      env,
      cwd: newFolder(),
    });
    const [layer] = Object.values(await loadLayers(checkpoint));
    const ones = Tensor.from(new Float32Array(layer.inFeatures).fill(1));
    expect(stderr).toBe('');
    expect(Math.fround(Number.parseFloat(stdout))).toBe(layer.forwardSync(ones, { activation: 'gelu' }).data[0]);
  });

  describe('on a bad file', () => {
    let good = null;
    beforeAll(async () => {
      const path = join(newFolder(), 'small.safetensors');
      await saveLayers(path, { a: await QLinear.quantize(normal([3, 64]), { bias: normal([3]) }) });
      good = readFileSync(path);
    });

    function edited(change) {
      const { header, data } = unframe(good);
      change(header, header.__metadata__);
      return frame(header, data);
    }

    function withLayers(change) {
      return edited((_, metadata) => {
        metadata['dq.layers'] = change(metadata['dq.layers']);
        const checksums = { ...JSON.parse(metadata['dq.checksums']), __metadata__: crc32(metadata['dq.layers']) };
        metadata['dq.checksums'] = JSON.stringify(checksums);
      });
    }

    test("gives Node's codes", async () => {
      const set = (key, value) => edited((_, metadata) => Object.assign(metadata, { [key]: value }));
      const entry = (fields) => edited((header) => Object.assign(header['a.codes'], fields));
      const cases = [
        ['DQ_TRUNCATED_FILE', Buffer.alloc(0)],
        ['DQ_TRUNCATED_FILE', good.subarray(0, 100)],
        ['DQ_TRUNCATED_FILE', good.subarray(0, -1)],
        ['DQ_CORRUPT_FILE', Buffer.concat([good, Buffer.alloc(1)])],
        ['DQ_CORRUPT_FILE', Buffer.concat([good.subarray(0, -1), Buffer.of(~good.at(-1))])],
        ['DQ_CORRUPT_FILE', entry({ dtype: 'F31' })],
        ['DQ_CORRUPT_FILE', entry({ dtype: 'BOOL' })],
        ['DQ_CORRUPT_FILE', entry({ shape: [-3, -32] })],
        ['DQ_CORRUPT_FILE', entry({ data_offsets: [8, 104] })],
        ['DQ_CORRUPT_FILE', set('dq.config', '{}')],
        ['DQ_CORRUPT_FILE', set('dq.format_version', '01')],
        ['DQ_CORRUPT_FILE', set('note', 5)],
        ['DQ_CORRUPT_FILE', withLayers((text) => text.replace('"codes"', '"codes","codes"'))],
        ['DQ_LIMIT_EXCEEDED', entry({ shape: [2 ** 32, 2 ** 32] })],
        ['DQ_LIMIT_EXCEEDED', frame(`{"a":${'['.repeat(100_000)}`)],
        ['DQ_LIMIT_EXCEEDED', frame(`{"a":[${'0,'.repeat(4_000_001)}0]}`)],
        ['DQ_LIMIT_EXCEEDED', Buffer.from('\xff\xff\xff\xff\xff\xff\xff\xff{}', 'latin1')],
        ['DQ_NEWER_FORMAT', set('dq.format_version', '99')],
        ['DQ_INVALID_LAYER', entry({ shape: [32, 3] })],
        ['DQ_INVALID_LAYER', withLayers((text) => text.replace('"method"', '"extra":1,"method"'))],
        ['DQ_WRONG_FORMAT', Buffer.from('version https://git-lfs.github.com/spec/v1')],
        ['DQ_WRONG_FORMAT', encode({ weight: normal([2, 2]) })],
        ['DQ_WRONG_FORMAT', readFileSync(fixture('calibration-v1.safetensors'))],
        ['DQ_OK', withLayers((text) => JSON.stringify(JSON.parse(text), null, '\t').replaceAll('\n', '\r\n'))],
        ['DQ_OK', withLayers((text) => text.replace('"name":"a"', '"name":"b","name":"\\u0061"'))],
      ];
      const outcomes = await openBothWays(cases.map(([, content]) => content));
      expect(outcomes.map(({ c, node }) => [c, node])).toEqual(cases.map(([code]) => [code, code]));
    });

    test('accepts just what Node does after random edits, with a printable message', async () => {
      const pieces = fc.constantFrom(...'"\\{}[],:.-eE01 9u\u001b\u202eé', '', 'null', '\\ud800', '1e999');
      const edits = fc.sample(fc.tuple(fc.nat(), fc.nat(2), pieces), { seed: 1, numRuns: 600 });
      const { data, dataStart } = unframe(good);
      const files = edits.map(([at, cut, piece], index) => {
        const splice = (text) => text.slice(0, at % text.length) + piece + text.slice((at % text.length) + cut);
        return index % 2 ? withLayers(splice) : frame(splice(good.toString('utf8', 8, dataStart)), data);
      });
      const outcomes = await openBothWays(files);
      expect(outcomes.filter(({ c, node }) => (c === 'DQ_OK') !== (node === 'DQ_OK') || c === 'DQ_INTERNAL')).toEqual(
        [],
      );
      expect(outcomes.filter(({ message }) => /[\p{Cc}\p{Bidi_Control}]/u.test(message))).toEqual([]);
      expect(new Set(outcomes.map(({ c }) => c)).size).toBeGreaterThan(3);
    });

    test('names what is not a file', async () => {
      const folder = newFolder();
      mkdirSync(join(folder, 'folder'));
      execFileSync('mkfifo', [join(folder, 'pipe')]);
      const printed = await program(
        'open_files',
        ['absent', 'folder', 'pipe'].map((name) => join(folder, name)),
      );
      expect(printed).toMatch(/^DQ_NOT_FOUND .*\nDQ_WRONG_FORMAT .*a folder.*\nDQ_WRONG_FORMAT .*pipe/);
    });
  });
});
