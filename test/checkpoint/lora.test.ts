import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadLayers, loadLora, QLinear, saveLayers, Tensor } from '../../lib/index.js';
import { asTensor, decode, encode, fixture, stored, temporaryFolders, writeFiles } from '../support/files.js';
import {
  expectError,
  expectSameBits,
  normal,
  product,
  relativeError,
  transposed,
  withOutliers,
} from '../support/tensors.js';

const newFolder = temporaryFolders();
/** A layer whose output is its adapters' alone. */
const blank = (outFeatures, inFeatures) => QLinear.quantize(Tensor.zeros([outFeatures, inFeatures]), { method: 'rtn' });
const updateOf = (down, up, factor = 1) => product(up, transposed(down)).map((value) => value * factor);
const expectUpdate = (layer, expected) =>
  expect(relativeError(layer.dequantize().data, expected)).toBeLessThan(8 * 2 ** -24);

describe.each([
  {},
  { rotation: 'haar', activationBits: 16 },
  { method: 'rtn', format: 'nvfp4' },
  { method: 'svdquant', smoothing: 0.5, unsigned: true },
  { method: 'permuquant', hadamard: true },
  { method: 'robuq' },
])('on a layer of %j', (options) => {
  const x = withOutliers([9, 100], 3);
  const [down, up] = [normal([5, 100], 4, 'bf16'), normal([70, 5], 5, 'f16')];
  const make = () => QLinear.quantize(normal([70, 100]), { ...options, calibration: x });

  test('an adapter adds scale * alpha / rank * x A B, and leaves the codes alone', async () => {
    const layer = await make();
    const [before, file] = [layer.forwardSync(x), await stored(layer)];
    const lora = layer.attachLora({ down, up, alpha: 10, scale: 0.25 });
    const expectAdded = (factor) => {
      const expected = product(x, Tensor.from(updateOf(down, up, factor), [70, 100])).map(
        (value, index) => value + before.data[index],
      );
      expect(relativeError(layer.forwardSync(x).data, expected)).toBeLessThan(16 * 2 ** -24);
      expect(
        relativeError(layer.forwardSync(Tensor.from(x.data.subarray(0, 100))).data, expected.subarray(0, 70)),
      ).toBeLessThan(32 * 2 ** -24);
    };
    expectAdded(0.5);
    expect(await stored(layer)).toMatchObject({ codes: file.codes, scales: file.scales, rank: (file.rank ?? 0) + 5 });
    lora.setScale(-3);
    expectAdded(-6);
    expect(lora.scale).toBe(-3);
    lora.remove();
    expectSameBits(layer.forwardSync(x), before);
    expect(await stored(layer)).toEqual(file);
  });
});

test('adapters come and go in any order, and a saved layer keeps them', async () => {
  const layer = await blank(20, 30);
  const factors = [1, 3, 5].map((seed) => ({ down: normal([seed, 30], seed), up: normal([20, seed], seed + 1) }));
  const [first, second, third] = factors.map((each) => layer.attachLora(each));
  second.remove();
  second.remove();
  first.setScale(0);
  expect(layer.rank).toBe(5);
  expectUpdate(layer, updateOf(factors[2].down, factors[2].up));

  const [path, x] = [join(newFolder(), 'layer'), normal([4, 30])];
  await saveLayers(path, { layer });
  expectSameBits((await loadLayers(path)).layer.forwardSync(x), layer.forwardSync(x));
  await expectError(() => second.setScale(1), 'DQ_DISPOSED', 'removed');
  layer.dispose();
  third.remove();
});

test('a running call keeps the adapters that it started with, and layers with different ones share tokens', async () => {
  const [a, b] = await Promise.all([1, 2].map((seed) => QLinear.quantize(normal([64, 256], seed))));
  const x = normal([300, 256], 3);
  const lora = a.attachLora({ down: normal([4, 256]), up: normal([64, 4]) });
  b.attachLora({ down: normal([20, 256], 2), up: normal([64, 20], 2) });
  const expected = [a.forwardSync(x), b.forwardSync(x)];
  const pending = QLinear.forwardShared([a, b], x);
  lora.remove();
  for (const [index, y] of (await pending).entries()) expectSameBits(y, expected[index]);
});

test.each([
  [{ down: normal([2, 31]) }, 'DQ_SHAPE_MISMATCH', '[rank, 30]'],
  [{ up: normal([20, 3]) }, 'DQ_SHAPE_MISMATCH', '[20, rank]'],
  [{ up: undefined }, 'DQ_INVALID_ARGUMENT', 'up'],
  [{ up: Tensor.from(Array(40).fill(Number.NaN), [20, 2]) }, 'DQ_NON_FINITE', 'up[0]'],
  [{ scale: Number.NaN }, 'DQ_INVALID_ARGUMENT', 'scale'],
  [{ scale: 1e300 }, 'DQ_NON_FINITE', 'scale'],
  [{ alpha: '8' }, 'DQ_INVALID_ARGUMENT', 'alpha'],
  [{ strength: 1 }, 'DQ_UNKNOWN_OPTION', 'strength'],
])('a bad adapter is refused and changes nothing, case %#', async (change, code, words) => {
  const layer = await blank(20, 30);
  const good = { down: normal([2, 30]), up: normal([20, 2]) };
  await expectError(() => layer.attachLora({ ...good, ...change }), code, words);
  layer.attachLora(good);
  expect(layer.rank).toBe(2);
});

describe('files', () => {
  const blanksFor = async (shapes) =>
    Object.fromEntries(
      await Promise.all(Object.entries(shapes).map(async ([name, shape]) => [name, await blank(...shape)])),
    );
  const fileOf = (tensors, metadata = undefined) =>
    join(writeFiles(newFolder(), { 'lora.safetensors': encode(tensors, metadata) }), 'lora.safetensors');
  const [down, up] = [normal([4, 16], 1), normal([24, 4], 2)];

  // The files and the updates that they stand for come from those libraries; see make_model_fixtures.py.
  test.each([
    ['peft', 'peft', (name) => name.replace('transformer.', '')],
    ['peft', 'peft/adapter_model.safetensors', (name) => name],
    ['diffusers', 'diffusers', (name) => name],
  ])('of %s (%s) give the updates that it computes', async (tool, path, rename) => {
    const updates = Object.entries(decode(fixture(`lora/${tool}.expected.safetensors`)).tensors);
    const layers = await blanksFor(Object.fromEntries(updates.map(([name, { shape }]) => [rename(name), shape])));
    const lora = await loadLora(fixture(`lora/${path}`), layers, { scale: 2 });
    expect([lora.layers.toSorted(), lora.unmatched]).toEqual([Object.keys(layers).sort(), []]);
    for (const [name, { data }] of updates)
      expectUpdate(
        layers[rename(name)],
        data.map((value) => 2 * value),
      );
    lora.remove();
    expect(Object.values(layers).map(({ rank }) => rank)).toEqual(updates.map(() => 0));
  });

  test.each([
    [
      'lora_unet_blocks_0_attn_to_out_0.lora_down.weight',
      'lora_unet_blocks_0_attn_to_out_0.lora_up.weight',
      'lora_unet_blocks_0_attn_to_out_0.alpha',
    ],
    [
      'lora_transformer_blocks_0_attn_to_out_0.lora_down.weight',
      'lora_transformer_blocks_0_attn_to_out_0.lora_up.weight',
      'lora_transformer_blocks_0_attn_to_out_0.alpha',
    ],
    [
      'transformer.blocks.0.attn.to_out.0.lora_A.default.weight',
      'transformer.blocks.0.attn.to_out.0.lora_B.default.weight',
      'transformer.blocks.0.attn.to_out.0.alpha',
    ],
    [
      'unet.blocks.0.attn.to_out.0.lora.down.weight',
      'unet.blocks.0.attn.to_out.0.lora.up.weight',
      'unet.blocks.0.attn.to_out.0.alpha',
    ],
    [
      'blocks.0.attn.processor.to_out_lora.down.weight',
      'blocks.0.attn.processor.to_out_lora.up.weight',
      'blocks.0.attn.to_out.0.alpha',
    ],
  ])('with keys like %s are scaled by alpha / rank', async (downKey, upKey, alphaKey) => {
    const layers = await blanksFor({ 'blocks.0.attn.to_out.0': [24, 16] });
    await loadLora(
      fileOf({
        [downKey]: Tensor.from(down.data, [4, 16, 1, 1]),
        [upKey]: up,
        [alphaKey]: Tensor.from([1], [], 'f16'),
      }),
      layers,
    );
    expectUpdate(layers['blocks.0.attn.to_out.0'], updateOf(down, up, 1 / 4));
  });

  test("in kohya's names for FLUX are cut into diffusers' layers", async () => {
    const wide = normal([3 * 16 + 64, 4], 3);
    const block = 'single_transformer_blocks.3';
    const layers = await blanksFor({
      [`${block}.attn.to_q`]: [16, 16],
      [`${block}.attn.to_k`]: [16, 16],
      [`${block}.attn.to_v`]: [16, 16],
      [`${block}.proj_mlp`]: [64, 16],
    });
    await loadLora(
      fileOf({
        'lora_unet_single_blocks_3_linear1.lora_down.weight': down,
        'lora_unet_single_blocks_3_linear1.lora_up.weight': wide,
      }),
      layers,
    );
    const stacked = Object.values(layers).flatMap((layer) => [...layer.dequantize().data]);
    expect(relativeError(stacked, updateOf(down, wide))).toBeLessThan(8 * 2 ** -24);
  });

  test("in diffusers' names are stacked and cut into Nunchaku's layers", async () => {
    const [double, single] = ['transformer_blocks.0', 'single_transformer_blocks.0'];
    const layers = await blanksFor({
      [`${double}.qkv_proj`]: [48, 16],
      [`${double}.mlp_fc2`]: [16, 64],
      [`${single}.qkv_proj`]: [48, 16],
      [`${single}.mlp_fc1`]: [64, 16],
      [`${single}.out_proj`]: [16, 16],
      [`${single}.mlp_fc2`]: [16, 64],
    });
    await loadLora(fixture('lora/diffusers'), layers);
    const updates = decode(fixture('lora/diffusers.expected.safetensors')).tensors;
    expectUpdate(layers[`${double}.qkv_proj`], [
      ...updates[`${double}.attn.to_q`].data,
      ...Array(256).fill(0),
      ...updates[`${double}.attn.to_v`].data,
    ]);
    expectUpdate(layers[`${double}.mlp_fc2`], updates[`${double}.ff.net.2`].data);
    const whole = asTensor(updates[`${single}.proj_out`]).data;
    expectUpdate(
      layers[`${single}.out_proj`],
      whole.filter((_, index) => index % 80 < 16),
    );
    expectUpdate(
      layers[`${single}.mlp_fc2`],
      whole.filter((_, index) => index % 80 >= 16),
    );
  });

  test('name the keys that match no layer, and attach the rest only when asked', async () => {
    const layers = await blanksFor({ fc: [24, 16] });
    const others = {
      'lora_te1_fc.lora_down.weight': down,
      'lora_te1_fc.lora_up.weight': up,
      'fc.diff_b': up,
      'half.lora_A.weight': down,
    };
    const path = fileOf({ 'fc.lora_A.weight': down, 'fc.lora_B.weight': up, ...others });
    await expectError(() => loadLora(path, layers), 'DQ_UNMATCHED_KEYS', 'lora_te1_fc.lora_down.weight');
    expect(layers.fc.rank).toBe(0);
    expect((await loadLora(path, layers, { strict: false })).unmatched.toSorted()).toEqual(Object.keys(others).sort());
    expectUpdate(layers.fc, updateOf(down, up));
    await expectError(
      async () => loadLora(path, await blanksFor({ other: [24, 16] }), { strict: false }),
      'DQ_UNMATCHED_KEYS',
      'other',
    );
  });

  test.each([
    [{ 'b.lora_B.weight': normal([25, 4]) }, 'DQ_SHAPE_MISMATCH', 'layer "b"'],
    [{ 'b.lora_B.weight': normal([24, 3]) }, 'DQ_SHAPE_MISMATCH', '"b"'],
    [{ 'b.lora_B.weight': Tensor.from(up.data.with(1, Number.NaN), up.shape) }, 'DQ_NON_FINITE', '"b"'],
    [{ 'b.alpha': normal([2]) }, 'DQ_SHAPE_MISMATCH', 'b.alpha'],
    [{ 'b.dora_scale': normal([24]) }, 'DQ_UNSUPPORTED', 'DoRA'],
  ])('that are bad change no layer, case %#', async (change, code, words) => {
    const layers = await blanksFor({ a: [24, 16], b: [24, 16] });
    const good = { 'a.lora_A.weight': down, 'a.lora_B.weight': up, 'b.lora_A.weight': down, 'b.lora_B.weight': up };
    await expectError(() => loadLora(fileOf({ ...good, ...change }), layers, { strict: false }), code, words);
    expect([layers.a.rank, layers.b.rank]).toEqual([0, 0]);
  });

  test('that are no LoRA, or whose settings we cannot follow, are named', async () => {
    const layers = await blanksFor({ 'h.0.attn.c_proj': [40, 40], 'h.1.attn.c_proj': [40, 40] });
    await expectError(() => loadLora(fixture('fp8.safetensors'), layers), 'DQ_WRONG_FORMAT', 'no pair of LoRA factors');
    for (const [config, words] of [
      [{ use_dora: true }, 'use_dora'],
      [{ alpha_pattern: { 'h.[01]': 2 } }, 'h.[01]'],
    ]) {
      const weights = readFileSync(fixture('lora/peft/adapter_model.safetensors'));
      const folder = writeFiles(newFolder(), {
        'adapter_model.safetensors': weights,
        'adapter_config.json': JSON.stringify(config),
      });
      await expectError(() => loadLora(folder, layers), 'DQ_UNSUPPORTED', words);
    }
  });
});
