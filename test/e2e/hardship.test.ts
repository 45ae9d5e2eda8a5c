/** Kills, full disks, scarce memory, and everything at once. */
import { readdirSync, readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { Random } from '../../lib/core/random.js';
import { C_TESTS } from '../../scripts/build/library-paths.js';
import { describeWithLibrary } from '../support/bindings.js';
import { encode, fixture, frame, temporaryFolders, tinyLlama, writeFiles } from '../support/files.js';
import { CLI, node, ROOT, scenario, start } from '../support/processes.js';

const newFolder = temporaryFolders();
const scenarioPath = (name) => join(ROOT, 'test', 'scenarios', `${name}.js`);

test('calls, aborts, disposal and worker exits together give only right results and the two codes', async () => {
  const { outcomes, expected } = await scenario('stress', [newFolder(), process.env.DQ_STRESS_SECONDS ?? '3']);
  expect(outcomes.sort()).toEqual(
    ['DQ_ABORTED', 'DQ_DISPOSED', ...[...expected, undefined].map((result) => `result ${result}`)].sort(),
  );
});

describe.each([
  ['quantize', ['model.safetensors', '--method', 'svdquant', '--rank', '2']],
  [
    'tune',
    [
      fixture('diffusion/rgb'),
      ...'--method rtn --recipe pv-tuning --iterations 6 --tokens 200 --steps 2 --batch-size 2'.split(' '),
    ],
  ],
])('%s', (command, args) => {
  const prepared = () => writeFiles(newFolder(), { 'model.safetensors': encode(tinyLlama(3)), out: 'old' });
  const run = (cwd, fault = '') =>
    node(['-r', scenarioPath('faults'), CLI, command, ...args, '-o', 'out', '--json'], {
      cwd,
      env: { DQ_TEST_FAULT: fault },
    });
  let [whole, writes] = [null, 0];
  beforeAll(async () => {
    const cwd = prepared();
    writes = Number((await run(cwd)).stderr.split(' ').at(-1));
    whole = readFileSync(join(cwd, 'out'));
  });

  test.each(['kill', 'full'])(
    'keeps the old output through "%s" at random writes, and resumes to the same bytes',
    async (fault) => {
      const [cwd, random] = [prepared(), new Random(writes + fault.length)];
      // No run gets as many writes as the whole job has, so only one that resumes can end.
      for (const share of [0.1, 0.3, 0.5, 0.7, 0.9]) {
        const at = Math.ceil(writes * (share + (random.uint32() % 90) / 1000));
        const { status, signal, stdout } = await run(cwd, `${fault} ${at}`);
        if (status === 0) break;
        if (fault === 'kill') expect(signal).toBe('SIGKILL');
        else expect(JSON.parse(stdout).error).toEqual({ code: 'DQ_IO', message: expect.stringContaining('ENOSPC') });
        expect(readFileSync(join(cwd, 'out'), 'utf8')).toBe('old');
      }
      expect(readFileSync(join(cwd, 'out')).equals(whole)).toBe(true);
      expect(readdirSync(cwd).filter((name) => fault === 'full' || !name.endsWith('.tmp'))).toEqual([
        'model.safetensors',
        'out',
      ]);
    },
  );
});

(process.platform === 'linux' ? describe : describe.skip)('with 900 MB of memory and 20 s of processor time', () => {
  const capped = (...command) =>
    start('sh', ['-c', 'ulimit -d 900000 && ulimit -t 20 && exec "$@"', 'sh', ...command], {
      env: { DQ_THREADS: '2' },
    });
  let paths = [];
  beforeAll(() => {
    const list = JSON.stringify([{ name: 'a', attributes: {}, tensors: ['codes'] }]);
    const huge = frame({
      __metadata__: { 'dq.format_version': '1', 'dq.layers': list, 'dq.checksums': `{"__metadata__": ${crc32(list)}}` },
      'a.codes': { dtype: 'U8', shape: [2 ** 31], data_offsets: [0, 2 ** 31] },
    });
    const entries = Array.from(
      { length: 510_000 },
      (_, index) => `"${index}":{"dtype":"U8","shape":[0,0],"data_offsets":[0,0]}`,
    );
    const files = {
      huge,
      header: Buffer.from('\x01\0\0\x04\0\0\0\0{', 'latin1'),
      tensors: frame(`{${entries}}`),
      nesting: frame(`{"a":${'['.repeat(3e7)}`),
      values: frame(`{"a":[${'{},'.repeat(2e7)}{}]}`),
      dimensions: frame({ a: { dtype: 'U8', shape: Array(1e6).fill(1), data_offsets: [0, 1] } }, Buffer.alloc(1)),
    };
    const folder = writeFiles(newFolder(), files);
    truncateSync(join(folder, 'huge'), huge.length + 2 ** 31);
    truncateSync(join(folder, 'header'), 2 ** 27);
    paths = Object.keys(files).map((name) => join(folder, name));
  });
  const OF_FILES = ['DQ_OUT_OF_MEMORY', ...Array(5).fill('DQ_LIMIT_EXCEEDED')];

  test('what needs more is an error, a file past a limit is refused, and the process goes on', async () => {
    const { stdout, stderr } = await capped(process.execPath, scenarioPath('starved'), ...paths);
    expect(stderr).toBe('');
    expect(JSON.parse(stdout)).toEqual({ codes: [...Array(5).fill('DQ_OUT_OF_MEMORY'), ...OF_FILES], works: true });
  });

  describeWithLibrary('libdq', () => {
    test('answers alike', async () => {
      const { stdout } = await capped(join(C_TESTS, 'open_files'), ...paths);
      expect(stdout.match(/^\w+/gm)).toEqual(OF_FILES);
    });
  });
});
