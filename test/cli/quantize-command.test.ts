import { once } from 'node:events';
import { readdirSync, readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { loadLayers, QLinear, Tensor } from '../../lib/index.js';
import { quantizeFile } from '../../lib/models/quantize-file.js';
import { FinishedLayers } from '../../lib/quantize/finished-layers.js';
import { decode, encode, fixture, frame, temporaryFolders, tinyLlama, writeFiles } from '../support/files.js';
import { CLI, cli, cliJson, node, start } from '../support/processes.js';
import { expectSameBits, expectWithin, normal } from '../support/tensors.js';

const newFolder = temporaryFolders();
const model = tinyLlama();
const CONFIG = '{"model_type": "llama", "note": "é", "limit": Infinity}';
const Q_PROJ = 'model.layers.0.self_attn.q_proj';

async function quantize(files, input = '.', flags = []) {
  const cwd = writeFiles(newFolder(), files);
  const output = join(newFolder(), 'out.safetensors');
  return { output, report: await cliJson(['quantize', input, '-o', output, ...flags], { cwd }) };
}

async function expectLayer({ output }, name, weight, options = { activationBits: 8 }) {
  const x = normal([2, weight.shape[1]], 9);
  expectSameBits(
    (await loadLayers(output))[name].forwardSync(x),
    (await QLinear.quantize(weight, options)).forwardSync(x),
  );
}

function shards(prefix, toText = (text) => text) {
  const names = Object.keys(model).reverse();
  const shardOf = (name) => `${prefix}-0000${1 + (names.indexOf(name) % 2)}-of-00002.safetensors`;
  const files = names
    .map(shardOf)
    .map((shard) => [
      shard,
      encode(Object.fromEntries(names.filter((name) => shardOf(name) === shard).map((name) => [name, model[name]]))),
    ]);
  const index = {
    metadata: {},
    weight_map: Object.fromEntries(names.map((name) => [name, shardOf(name).split('/').at(-1)])),
  };
  return { ...Object.fromEntries(files), [`${prefix}.safetensors.index.json`]: toText(JSON.stringify(index, null, 2)) };
}

describe('a model', () => {
  let plain = null;
  beforeAll(async () => {
    plain = await quantize({ 'model.safetensors': encode(model), 'config.json': CONFIG });
  });

  test('gets the layers that the API would make, and a report of them', async () => {
    await expectLayer(plain, Q_PROJ, model[`${Q_PROJ}.weight`], { activationBits: 8, bias: model[`${Q_PROJ}.bias`] });
    expect(plain.report).toMatchObject({ keptTensors: 2, outputBytes: readFileSync(plain.output).length });
    expect(plain.report.layers).toHaveLength(4);
    for (const { weightError, outputError } of plain.report.layers) {
      expectWithin(weightError, 0.096, 0.06);
      expectWithin(outputError, 0.096, 0.15);
    }
  });

  test('keeps its other tensors, its config and its metadata', async () => {
    const { output } = await quantize({
      'any name.safetensors': encode(model, { license: 'mit' }),
      'config.json': CONFIG,
    });
    const { tensors, metadata } = decode(output);
    for (const name of ['model.embed_tokens.weight', 'model.norm.weight']) expectSameBits(tensors[name], model[name]);
    expect(metadata).toMatchObject({ 'dq.config': CONFIG, license: 'mit' });
  });

  const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
  test.each([
    ['a file', { 'm.safetensors': encode(model), 'config.json': CONFIG }, 'm.safetensors'],
    ['shards', { ...shards('model'), 'config.json': CONFIG }, '.'],
    ['an index', { ...shards('model'), 'config.json': CONFIG }, 'model.safetensors.index.json'],
    [
      'text with a mark and CRLF',
      { ...shards('model', (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`), 'config.json': `\ufeff${CONFIG}` },
      '.',
    ],
    ['UTF-16 text', { ...shards('model', utf16), 'config.json': utf16(CONFIG).swap16() }, '.'],
    [
      'a diffusers pipeline',
      {
        ...shards('transformer/diffusion_pytorch_model'),
        'transformer/config.json': CONFIG,
        'model_index.json': '{}',
        'ae.safetensors': '',
      },
      '.',
    ],
  ])('gives the same bytes from %s', async (_, files, input) => {
    const { output } = await quantize(files, input);
    expect(readFileSync(output).equals(readFileSync(plain.output))).toBe(true);
  });

  test.each(['{"password": "hunter2"}', '// not JSON'])(
    'in a loose file does not get a stray config: %s',
    async (config) => {
      const { output } = await quantize({ 'm.safetensors': encode(model), 'config.json': config }, 'm.safetensors');
      expect(Object.keys(decode(output).metadata)).toEqual([
        'dq.recipe',
        'dq.source',
        'dq.format_version',
        'dq.layers',
        'dq.checksums',
      ]);
    },
  );

  test('takes method flags and patterns', async () => {
    const flags =
      '--method rtn --weight-bits 3 --activation-bits 8 --group-size 32 --no-symmetric --include embed_tokens --exclude layers';
    const result = await quantize({ 'model.safetensors': encode(model) }, '.', flags.split(' '));
    expect(result.report.layers.map(({ name }) => name)).toEqual(['model.embed_tokens']);
    const options = { method: 'rtn', weightBits: 3, activationBits: 8, groupSize: 32, symmetric: false };
    await expectLayer(result, 'model.embed_tokens', model['model.embed_tokens.weight'], options);
  });

  test('is not quantized twice', async () => {
    const { report } = await quantize({}, plain.output);
    expect(report.error).toMatchObject({
      code: 'DQ_WRONG_FORMAT',
      message: expect.stringContaining('already quantized'),
    });
  });
});

describe('weights', () => {
  test('of AdaLN layers get 4-bit groups and float activations', async () => {
    const weight = normal([12, 128], 1, 'f16');
    const result = await quantize(
      { 'model.safetensors': encode({ 'transformer_blocks.0.norm1.linear.weight': weight }) },
      '.',
      ['--weight-bits', '2'],
    );
    await expectLayer(result, 'transformer_blocks.0.norm1.linear', weight, {
      method: 'rtn',
      groupSize: 64,
      activationBits: 16,
    });
  });

  test("of GPT-2's Conv1D are transposed", async () => {
    const weight = normal([120, 40]);
    const stored = Tensor.from(
      weight.data.map((_, at) => weight.data[(at % 120) * 40 + Math.floor(at / 120)]),
      [40, 120],
    );
    await expectLayer(
      await quantize({ 'model.safetensors': encode({ 'h.0.attn.c_attn.weight': stored }) }),
      'h.0.attn.c_attn',
      weight,
    );
  });

  test.each([
    ['e4m3', undefined, [], () => 0],
    ['e5m2', 'scale_weight', [], () => 0],
    ['e4m3', 'weight_scale', [200, 1], (row) => row],
    ['e4m3', 'weight_scale_inv', [2, 3], (row, column) => (row >> 7) * 3 + (column >> 7)],
  ])('in %s are read with their %s %j', async (format, role, shape, scaleAt) => {
    const values = decode(fixture('fp8.safetensors')).tensors[format].data;
    const codes = Uint8Array.from({ length: 200 * 300 }, (_, at) => ((at * 37) % 120) | (at % 3 ? 0 : 128));
    const scale = role ? normal(shape, 4) : Tensor.from([1]);
    const tensors = {
      [`${Q_PROJ}.weight`]: { dtype: `F8_${format}`, shape: [200, 300], data: codes },
      ...(role && { [`${Q_PROJ}.${role}`]: scale }),
    };
    const result = await quantize({ 'model.safetensors': encode(tensors) });
    const weight = Float32Array.from(
      codes,
      (code, at) => values[code] * scale.data[scaleAt(Math.floor(at / 300), at % 300)],
    );
    await expectLayer(result, Q_PROJ, Tensor.from(weight, [200, 300]));
    expect(result.report.keptTensors).toBe(0);
  });
});

describe('bad models are refused by name', () => {
  const single = (tensors) => ({ 'model.safetensors': encode({ ...model, ...tensors }) });
  const index = (map) => ({
    'a.safetensors': encode(model),
    'model.safetensors.index.json': JSON.stringify({ weight_map: map }),
  });

  test.each([
    [{}, 'DQ_NOT_FOUND', 'no safetensors file'],
    [{ 'pytorch_model.bin': 'PK' }, 'DQ_WRONG_FORMAT', 'pickle'],
    [{ 'model.gguf': 'GGUF' }, 'DQ_TRUNCATED_FILE', 'GGUF'],
    [{ 'model.safetensors': 'version https://git-lfs.github.com/spec/v1\n' }, 'DQ_WRONG_FORMAT', 'git lfs pull'],
    [{ 'a.safetensors': '', 'b.safetensors': '' }, 'DQ_INVALID_ARGUMENT', '"a.safetensors", "b.safetensors"'],
    [{ 'model-00001-of-00002.safetensors': encode(model) }, 'DQ_NOT_FOUND', 'not the others'],
    [index({ w: 'b.safetensors' }), 'DQ_NOT_FOUND', 'b.safetensors'],
    [index({ w: 'a.safetensors' }), 'DQ_CORRUPT_FILE', 'no shard holds'],
    [index({ w: '../a.safetensors' }), 'DQ_CORRUPT_FILE', "inside the model's folder"],
    [index({ w: '/a.safetensors' }), 'DQ_CORRUPT_FILE', "inside the model's folder"],
    [{ ...single({}), 'config.json': '{"a": ' }, 'DQ_CORRUPT_FILE', 'config.json'],
    [
      { 'model.safetensors': encode({ 'dense.weight': normal([4, 4]) }) },
      'DQ_NO_LAYERS',
      '["dense.weight"] with --include',
    ],
    [
      single({ [`${Q_PROJ}.weight`]: Tensor.from(Array(64).fill(Infinity), [64, 1]) }),
      'DQ_NON_FINITE',
      `layer "${Q_PROJ}": weight[0, 0]`,
    ],
    [
      single({ [`${Q_PROJ}.weight`]: { dtype: 'I8', shape: [2, 2], data: new Int8Array(4) } }),
      'DQ_WRONG_FORMAT',
      'dtype I8',
    ],
    [single({ [`${Q_PROJ}.bias`]: normal([3]) }), 'DQ_SHAPE_MISMATCH', `layer "${Q_PROJ}": bias`],
    [single({ [`${Q_PROJ}.scales`]: normal([4]) }), 'DQ_INVALID_ARGUMENT', 'two tensors'],
  ])('%#', async (files, code, words) => {
    const { report, output } = await quantize(files);
    expect(report.error).toEqual({ code, message: expect.stringContaining(words) });
    expect(readdirSync(join(output, '..'))).toEqual([]);
  });

  test('as is an output that is the input', async () => {
    const cwd = writeFiles(newFolder(), single({}));
    expect((await cliJson(['quantize', '.', '-o', 'model.safetensors'], { cwd })).error.code).toBe(
      'DQ_INVALID_ARGUMENT',
    );
    expect(readFileSync(join(cwd, 'model.safetensors')).equals(encode(model))).toBe(true);
  });
});

test.each([{ method: 'svdquant', rank: 4 }, { method: 'vptq' }])(
  'a $method run that was cut off goes on from the layers that it had finished, if nothing has changed',
  async (options) => {
    const folder = writeFiles(newFolder(), { 'model.safetensors': encode(tinyLlama(3)) });
    const run = (name, layerOptions, stopAt = undefined) => {
      const [output, controller] = [join(folder, name), new AbortController()];
      const onProgress = (_, layer) => layer.startsWith(stopAt) && controller.abort();
      return quantizeFile(folder, output, {
        layerOptions,
        finished: new FinishedLayers(`${output}.resume`, 0),
        signal: controller.signal,
        onProgress,
      });
    };
    await run('whole', options);
    const cutOff = () => expect(run('out', options, 'model.layers.2')).rejects.toMatchObject({ code: 'DQ_ABORTED' });
    await cutOff();
    const [damaged, ...others] = readdirSync(join(folder, 'out.resume'));
    // Two blocks, and the layer in hand if it reports nothing before it ends.
    expect([3, 4]).toContain(others.length);
    truncateSync(join(folder, 'out.resume', damaged), 100);
    expect((await run('out', options)).resumedLayers).toBe(others.length);
    expect(readFileSync(join(folder, 'out')).equals(readFileSync(join(folder, 'whole')))).toBe(true);

    await cutOff();
    expect((await run('out', { ...options, seed: 5 })).resumedLayers).toBe(0);
    expect(readdirSync(folder).sort()).toEqual(['model.safetensors', 'out', 'whole']);
  },
);

describe('a large model', () => {
  const MIB = 2 ** 20;

  /** 64 layers of 16 MiB and a 256 MiB embedding, all zero, in a sparse file. */
  function largeModel() {
    const size = 16 * MIB;
    const header = { 'embed.weight': { dtype: 'F32', shape: [32768, 2048], data_offsets: [64 * size, 80 * size] } };
    for (let block = 0; block < 64; block++) {
      header[`layers.${block}.mlp.up_proj.weight`] = {
        dtype: 'F32',
        shape: [2048, 2048],
        data_offsets: [block * size, (block + 1) * size],
      };
    }
    const cwd = writeFiles(newFolder(), { 'model.safetensors': frame(header), out: 'old' });
    truncateSync(join(cwd, 'model.safetensors'), frame(header).length + 80 * size);
    return cwd;
  }
  const ARGS = ['quantize', 'model.safetensors', '-o', 'out'];

  test('of 1280 MiB is quantized in a fifth of that', async () => {
    const cwd = writeFiles(largeModel(), {
      // Not maxRSS where there is a choice: on Linux it starts at the size of the parent, which is jest.
      'peak.js': `process.on('exit', () => console.log(process.platform === 'linux'
        ? /VmHWM:\\s*(\\d+)/.exec(require('fs').readFileSync('/proc/self/status', 'utf8'))[1]
        : process.resourceUsage().maxRSS));`,
    });
    const { stdout, status } = await node(['-r', './peak.js', CLI, ...ARGS], { cwd });
    expect(status).toBe(0);
    expect(1024 * Number(stdout.trim().split('\n').at(-1))).toBeLessThan(256 * MIB);
  });

  test.each([
    ['SIGINT', 130],
    ['SIGTERM', 143],
    ['SIGHUP', 129],
    ['SIGQUIT', 131],
    ['SIGALRM', 142],
    ['SIGKILL', null],
  ])('leaves the old output after %s', async (signal, status) => {
    const cwd = largeModel();
    const running = cli(ARGS, { cwd });
    await once(running.child.stderr, 'data');
    running.child.kill(signal);
    expect((await running).status).toBe(status);
    expect(readFileSync(join(cwd, 'out'), 'utf8')).toBe('old');
    if (status !== null) expect(readdirSync(cwd)).toEqual(['model.safetensors', 'out']);
  });

  test('leaves the old output when the disk refuses more', async () => {
    const cwd = largeModel();
    const { stderr } = await start('sh', ['-c', 'ulimit -f 100 && exec "$@"', 'sh', process.execPath, CLI, ...ARGS], {
      cwd,
    });
    expect(stderr).toContain('DQ_IO: cannot write "out": EFBIG');
    expect(readdirSync(cwd)).toEqual(['model.safetensors', 'out']);
    expect(readFileSync(join(cwd, 'out'), 'utf8')).toBe('old');
  });
});
