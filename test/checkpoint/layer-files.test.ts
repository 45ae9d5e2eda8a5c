import {
  chmodSync,
  lstatSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { loadLayers, QLinear, saveLayers } from '../../lib/index.js';
import { asTensor, decode, encode, fixture, frame, temporaryFolders, unframe, writeFiles } from '../support/files.js';
import { bytes, expectError, expectSameBits, normal, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const newPath = () => join(newFolder(), 'model.safetensors');
const x = normal([3, 100], 3);
const goodPath = newPath();
let layers = null;
let good = null;
beforeAll(async () => {
  layers = {
    a: await QLinear.quantize(normal([7, 100], 1), { bias: normal([7], 2, 'f16') }),
    b: await QLinear.quantize(normal([3, 100], 1), { method: 'rtn', weightBits: 3, groupSize: 48, symmetric: false }),
  };
  await saveLayers(goodPath, layers);
  good = readFileSync(goodPath);
});

function load(content) {
  const path = newPath();
  writeFileSync(path, content);
  return loadLayers(path);
}

describe('saving and loading', () => {
  test('keeps every bit, through any number of trips', async () => {
    const loaded = await loadLayers(goodPath);
    expect(Object.keys(loaded)).toEqual(['a', 'b']);
    for (const name of ['a', 'b']) {
      expectSameBits(loaded[name].forwardSync(x), layers[name].forwardSync(x));
      expect(loaded[name].bitsPerWeight).toBe(layers[name].bitsPerWeight);
    }
    const path = newPath();
    await saveLayers(path, loaded);
    expect(readFileSync(path).equals(good)).toBe(true);
  });

  test('aligns every tensor to its element size', () => {
    const { header, dataStart } = unframe(good);
    const { __metadata__, ...tensors } = header;
    for (const { dtype, data_offsets: offsets } of Object.values(tensors)) {
      expect((dataStart + offsets[0]) % (Number(dtype.match(/\d+/)) / 8)).toBe(0);
    }
  });

  test('takes any names, or none', async () => {
    const path = newPath();
    for (const names of [[], ['__proto__', '', '__metadata__', 'a', 'a.codes', 'é "\n\\😀']]) {
      await saveLayers(path, Object.fromEntries(names.map((name) => [name, layers.a])));
      expect(Object.keys(await loadLayers(path))).toEqual(names);
    }
  });

  test('reads format version 1', async () => {
    const path = fixture('format-v1.safetensors');
    const { tensors } = decode(path);
    const loaded = await loadLayers(path);
    expect(Object.keys(loaded)).toEqual([
      'rpbh',
      'block',
      'full',
      'haar',
      'rows',
      'groups',
      'svd',
      'nvfp4',
      'mxfp4',
      'ordered',
      'ternary',
      'clipped',
      'offsets',
    ]);
    for (const [name, layer] of Object.entries(loaded)) {
      expect(relativeError(layer.forwardSync(asTensor(tensors.x)).data, tensors[`y.${name}`].data)).toBeLessThan(
        16 * 2 ** -24,
      );
    }
  });

  test('reads layers that lie beyond 4 GiB', async () => {
    const { header, data } = unframe(good);
    const gap = 5 * 2 ** 30;
    for (const entry of Object.values(header)) entry.data_offsets &&= entry.data_offsets.map((offset) => offset + gap);
    const start = frame({ ...header, hole: { dtype: 'U8', shape: [gap], data_offsets: [0, gap] } });
    const path = newPath();
    writeFileSync(path, start);
    truncateSync(path, start.length + gap);
    writeFileSync(path, data, { flag: 'a' });
    expectSameBits((await loadLayers(path)).b.forwardSync(x), layers.b.forwardSync(x));
  });

  test('writes through a link, and keeps the mode', async () => {
    const folder = writeFiles(newFolder(), { real: 'old' });
    chmodSync(join(folder, 'real'), 0o600);
    symlinkSync('real', join(folder, 'link'));
    await saveLayers(join(folder, 'link'), layers);
    expect(lstatSync(join(folder, 'link')).isSymbolicLink()).toBe(true);
    expect(statSync(join(folder, 'real'))).toMatchObject({ size: good.length, mode: 0o100600 });
  });
});

describe('a save that fails leaves the old file and nothing else', () => {
  test.each([
    ['DQ_ABORTED', (controller) => controller.abort()],
    ['DQ_DISPOSED', (_, last) => last.dispose()],
  ])('%s', async (code, interfere) => {
    const folder = writeFiles(newFolder(), { model: 'old' });
    const controller = new AbortController();
    const last = await QLinear.quantize(normal([4, 4]));
    const saving = saveLayers(join(folder, 'model'), { ...layers, last }, { signal: controller.signal });
    interfere(controller, last);
    await expectError(() => saving, code);
    expect(readdirSync(folder)).toEqual(['model']);
    expect(readFileSync(join(folder, 'model'), 'utf8')).toBe('old');
  });
});

test.each([
  [() => saveLayers(join(newFolder(), 'no', 'file'), layers), 'DQ_NOT_FOUND', 'cannot write'],
  [() => saveLayers(newFolder(), layers), 'DQ_IO', 'not a regular file'],
  [() => saveLayers(newPath(), { a: x }), 'DQ_INVALID_ARGUMENT', 'layer "a"'],
  [() => saveLayers(newPath(), new Map([['a', layers.a]])), 'DQ_INVALID_ARGUMENT', 'Map'],
  [() => saveLayers(newPath(), layers, { force: true }), 'DQ_UNKNOWN_OPTION', 'force'],
  [() => loadLayers(newPath()), 'DQ_NOT_FOUND', 'model.safetensors'],
  [() => loadLayers(newFolder()), 'DQ_NOT_FOUND', 'no safetensors file'],
  [() => loadLayers(3), 'DQ_INVALID_ARGUMENT', 'path'],
  [() => loadLayers(goodPath, { signal: AbortSignal.abort() }), 'DQ_ABORTED', ''],
])('bad arguments are refused by name %#', (action, code, words) => expectError(action, code, words));

describe('a bad file', () => {
  const claiming = (length) => Buffer.concat([bytes(BigUint64Array.of(length)), Buffer.from('{"a":')]);
  const oneTensor = (entry, size = 4) =>
    frame({ t: { dtype: 'F32', shape: [1], data_offsets: [0, 4], ...entry } }, Buffer.alloc(size));
  const withMetadata = (changes) => {
    const { header, data } = unframe(good);
    return frame({ ...header, __metadata__: { ...header.__metadata__, ...changes } }, data);
  };

  test.each([
    ['empty', () => '', 'DQ_TRUNCATED_FILE', '0 bytes'],
    ['cut in its header', () => good.subarray(0, 100), 'DQ_TRUNCATED_FILE', 'header'],
    ['cut in its data', () => good.subarray(0, -1), 'DQ_TRUNCATED_FILE', 'truncated'],
    ['too long', () => Buffer.concat([good, Buffer.alloc(3)]), 'DQ_CORRUPT_FILE', '3 bytes after'],
    ['newer', () => withMetadata({ 'dq.format_version': '3', 'dq.layers': '?' }), 'DQ_NEWER_FORMAT', 'version 3'],
    ['of no version', () => withMetadata({ 'dq.format_version': 'one' }), 'DQ_CORRUPT_FILE', '"one"'],
    ['edited', () => withMetadata({ 'dq.layers': '[]' }), 'DQ_CORRUPT_FILE', 'checksum'],
    ['not quantized', () => encode({ w: x }), 'DQ_WRONG_FORMAT', 'dq-kernels quantize'],
    [
      'a pickle',
      () => Buffer.from('\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19.', 'latin1'),
      'DQ_WRONG_FORMAT',
      'pickle',
    ],
    ['a zipped pickle', () => `PK\x03\x04${'\0'.repeat(26)}archive/data.pkl`, 'DQ_WRONG_FORMAT', 'pickle'],
    ['a damaged GGUF', () => `GGUF\x03\0\0\0{${'\0'.repeat(30)}`, 'DQ_TRUNCATED_FILE', 'GGUF'],
    [
      'an LFS pointer',
      () => 'version https://git-lfs.github.com/spec/v1\noid sha256:00\n',
      'DQ_WRONG_FORMAT',
      'Git LFS pointer',
    ],
    ['a web page', () => '<!DOCTYPE html><html></html>', 'DQ_WRONG_FORMAT', 'web page'],
    ['text', () => 'just some words in a file', 'DQ_WRONG_FORMAT', 'not a safetensors'],
    ['claiming a huge header', () => claiming(2n ** 63n), 'DQ_LIMIT_EXCEEDED', '67108864'],
    ['claiming a huge tensor', () => oneTensor({ shape: [2 ** 40, 2 ** 40] }), 'DQ_LIMIT_EXCEEDED', '1099511627776'],
    ['claiming many dimensions', () => oneTensor({ shape: Array(17).fill(1) }), 'DQ_LIMIT_EXCEEDED', '16 dimensions'],
    ['deeply nested', () => frame(`{"a":${'['.repeat(1e5)}`), 'DQ_LIMIT_EXCEEDED', 'nested'],
    ['of countless values', () => frame(`{"a":[${'0,'.repeat(5e6)}0]}`), 'DQ_LIMIT_EXCEEDED', 'values'],
    ['not JSON', () => frame('{"a":}'), 'DQ_CORRUPT_FILE', 'JSON'],
    ['of an unknown dtype', () => oneTensor({ dtype: 'constructor' }), 'DQ_CORRUPT_FILE', 'dtype'],
    ['of a negative shape', () => oneTensor({ shape: [-1] }), 'DQ_CORRUPT_FILE', 'shape'],
    ['with wrong offsets', () => oneTensor({ data_offsets: [0, 8] }, 8), 'DQ_CORRUPT_FILE', 'needs 4 bytes'],
    ['with a gap', () => oneTensor({ data_offsets: [4, 8] }, 8), 'DQ_CORRUPT_FILE', 'gap'],
  ])('that is %s is named', (_, content, code, words) => expectError(() => load(content()), code, words));

  test('is not assumed where a header length starts like a pickle', async () => {
    const { header, data } = unframe(good);
    const json = JSON.stringify(header).padEnd(0x10280);
    expect(Object.keys(await load(frame(json, data)))).toEqual(['a', 'b']);
  });

  test('with any one bit flipped is refused, or loads unchanged', async () => {
    const property = fc.asyncProperty(fc.nat(good.length - 1), fc.nat(7), async (position, bit) => {
      const damaged = Buffer.from(good);
      damaged[position] ^= 1 << bit;
      const loaded = await load(damaged).catch((error) => expect(error.code).toMatch(/^DQ_(?!INTERNAL)/));
      if (loaded)
        for (const name of ['a', 'b']) expectSameBits(loaded[name].forwardSync(x), layers[name].forwardSync(x));
    });
    await fc.assert(property, { numRuns: 400 });
  });
});

describe('a description that is wrong under right checksums', () => {
  function forged(change) {
    const { metadata, tensors } = decode(goodPath);
    const [a, b] = JSON.parse(metadata['dq.layers']);
    change({ a, b, tensors });
    const list = JSON.stringify([a, b]);
    const sums = Object.entries(tensors).map(([name, { data }]) => [name, crc32(bytes(data))]);
    const checksums = JSON.stringify({ __metadata__: crc32(list), ...Object.fromEntries(sums) });
    return encode(tensors, { ...metadata, 'dq.layers': list, 'dq.checksums': checksums });
  }

  test.each([
    [({ a }) => Object.assign(a.attributes, { outFeatures: 8 }), 'codes has shape [7, 64], expected [8, 64]'],
    [({ a }) => Object.assign(a.attributes, { blockSize: 96 }), 'blockSize'],
    [({ a }) => Object.assign(a.attributes, { weightBits: 4.5 }), 'weightBits'],
    [({ a }) => Object.assign(a.attributes, { rotation: 'givens' }), 'givens'],
    [({ a }) => Object.assign(a.attributes, { sparsity: 0.5 }), 'unexpected attribute sparsity'],
    [({ a }) => Object.assign(a.attributes, { rank: 32 }), 'tensor down is missing'],
    [({ a }) => Object.assign(a.attributes, { weightFormat: 'fp4' }), 'groupSize'],
    [({ a }) => Object.assign(a.attributes, { weightFormat: 'ternary' }), '1.58'],
    [({ a }) => Object.assign(a.attributes, { activationFormat: 'nvfp4' }), 'needs fp4 weights'],
    [({ a }) => Object.assign(a.attributes, { shift: 1e300 }), 'shift'],
    [({ a }) => a.tensors.splice(a.tensors.indexOf('signs'), 1), 'signs is missing'],
    [({ tensors }) => tensors['a.permutation'].data.fill(128, 5, 6), 'permutation'],
    [({ tensors }) => tensors['a.permutation'].data.fill(0), 'permutation'],
    [({ tensors }) => tensors['a.scales'].data.fill(Number.NaN, 2), 'scales holds NaN'],
    [({ tensors }) => tensors['a.activation_levels'].data.reverse(), 'ascend'],
    [({ tensors }) => tensors['a.activation_step'].data.fill(0), 'activation_step'],
    [({ tensors }) => tensors['b.zeros'].data.fill(8), 'layer "b": tensor zeros'],
  ])('is refused by field %#', (change, words) => expectError(() => load(forged(change)), 'DQ_INVALID_LAYER', words));

  test('never gets further than a coded error or a layer that runs', async () => {
    const names = Object.keys(JSON.parse(decode(goodPath).metadata['dq.layers'])[0].attributes);
    const value = fc.oneof(
      fc.nat(130),
      fc.constantFrom('none', 'dense', 'float', 'int', 'levels'),
      fc.double(),
      fc.jsonValue(),
    );
    const property = fc.asyncProperty(
      fc.constantFrom('a', 'b'),
      fc.constantFrom(...names),
      value,
      async (layer, name, replacement) => {
        const file = forged((parts) => Object.assign(parts[layer].attributes, { [name]: replacement }));
        const loaded = await load(file).catch((error) => expect(error.code).toBe('DQ_INVALID_LAYER'));
        if (loaded)
          expect(loaded[layer].forwardSync(normal([2, loaded[layer].inFeatures])).data.every(Number.isFinite)).toBe(
            true,
          );
      },
    );
    await fc.assert(property, { numRuns: 300 });
  });
});
