/** What each layer should gain is from diffusers' converters and from PEFT; see make_lora_style_fixtures.py. */
import { join } from 'node:path';
import { loadLayers, loadLora, QLinear, saveLayers, Tensor } from '../../lib/index.js';
import { decode, encode, fixture, stored, temporaryFolders, writeFiles } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { expectError, expectSameBits, normal, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const { tensors, metadata: settings } = decode(fixture('lora/styles.safetensors'));
const STYLES = [...new Set(Object.keys(tensors).map((name) => name.split('/')[0]))];

const partOf = (style, part) =>
  Object.fromEntries(
    Object.entries(tensors)
      .filter(([name]) => name.startsWith(`${style}/${part}/`))
      .map(([name, tensor]) => [name.split('/')[2], tensor]),
  );

function adapterOf(file, config = undefined) {
  return writeFiles(newFolder(), { 'a.safetensors': encode(file), ...(config && { 'adapter_config.json': config }) });
}

async function blankLayers(style) {
  const layers = {};
  for (const [name, { shape }] of Object.entries(partOf(style, 'weight')))
    layers[name] = await QLinear.quantize(Tensor.zeros(shape), { method: 'rtn' });
  return layers;
}

const biasOf = (layer) => layer.forwardSync(Tensor.zeros([layer.inFeatures])).data;

test.each(STYLES)('%s gives each layer its change', async (style) => {
  const layers = await blankLayers(style);
  const { unmatched } = await loadLora(adapterOf(partOf(style, 'file'), settings[style]), layers);
  expect(unmatched).toEqual([]);
  for (const [name, layer] of Object.entries(layers)) {
    // Both sides sum a few products in f32.
    expect([name, relativeError(layer.dequantize().data, partOf(style, 'weight')[name].data) < 2 ** -20]).toEqual([
      name,
      true,
    ]);
    const expected = partOf(style, 'bias')[name]?.data;
    for (const [row, value] of biasOf(layer).entries()) expect(value).toBeCloseTo(expected?.[row] ?? 0, 5);
  }
});

test.each([
  { init_lora_weights: 'pissa_niter_4' },
  { init_lora_weights: 'olora' },
  { init_lora_weights: 'corda' },
  { init_lora_weights: 'loftq' },
  { use_qalora: true },
  { alora_invocation_tokens: [1] },
])('an adapter with %j is refused by name', async (change) => {
  const style = "PEFT's bias";
  const path = adapterOf(partOf(style, 'file'), JSON.stringify({ ...JSON.parse(settings[style]), ...change }));
  const layers = await blankLayers(style);
  await expectError(() => loadLora(path, layers), 'DQ_UNSUPPORTED', Object.keys(change)[0]);
});

describe('a difference of the bias', () => {
  const bias = normal([24], 2, 'bf16');
  const difference = normal([24], 3);
  const make = () => QLinear.quantize(normal([24, 16]), { bias });
  const expected = (scale) => bias.toFloat32Array().map((value, row) => value + scale * difference.data[row]);
  const attach = (layer) => loadLora(adapterOf({ 'fc.diff_b': difference }), { fc: layer });

  test('follows the scale, is saved, and comes off bit for bit', async () => {
    const layer = await make();
    const before = await stored(layer);
    const lora = await attach(layer);
    lora.setScale(-2);
    expect(biasOf(layer)).toEqual(expected(-2));
    const path = join(newFolder(), 'saved');
    await saveLayers(path, { layer });
    expect(biasOf((await loadLayers(path)).layer)).toEqual(expected(-2));
    lora.remove();
    expect(await stored(layer)).toEqual(before);
    expect(biasOf(layer)).toEqual(expected(0));
  });

  test('comes with a whole difference of the weight', async () => {
    const layer = await QLinear.quantize(Tensor.zeros([24, 16]));
    const weight = normal([24, 16], 4);
    const lora = await loadLora(adapterOf({ 'fc.diff': weight, 'fc.diff_b': difference }), { fc: layer });
    expectSameBits(layer.dequantize(), weight);
    expect(biasOf(layer)).toEqual(difference.data);
    lora.remove();
    expect((await stored(layer)).bias).toBeUndefined();
  });

  describeOnGpus('on a GPU', () => {
    test('is added there too', async () => {
      const layer = await (await make()).to('cuda');
      await attach(layer);
      const result = await layer.forward(await Tensor.zeros([16]).to('cuda'));
      expect((await result.to('cpu')).data).toEqual(expected(1));
    });
  });
});
