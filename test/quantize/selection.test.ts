/** Which layers are chosen where no architecture is registered. The shapes are from make_shape_fixture.py. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Dit, loadLayers, QConv2d, QLinear, Tensor } from '../../lib/index.js';
import { planModel } from '../../lib/quantize/plan.js';
import { encode, fixture, temporaryFolders, tensorsOfShapes, tinyLlama, writeFiles } from '../support/files.js';
import { cliJson } from '../support/processes.js';
import { normal, relativeError, transposed } from '../support/tensors.js';

const newFolder = temporaryFolders();
const sizeOf = ({ shape }) => shape.reduce((a, b) => a * b, 1);
const total = (tensors) => tensors.reduce((sum, tensor) => sum + sizeOf(tensor), 0);

const MODELS = Object.entries(JSON.parse(readFileSync(fixture('model-shapes.json'), 'utf8'))).map(([model, shapes]) => [
  model,
  tensorsOfShapes(shapes),
]);

test.each(MODELS)('%s has 97%% of its blocks chosen, and nothing else', (_, tensors) => {
  const { layers, coverage, warnings } = planModel(new Map(tensors.map((tensor) => [tensor.name, tensor])), {});
  const chosen = [...new Set(layers.map(({ weight }) => weight))];
  const isInBlock = ({ name }) => /(blocks?|layers?|refiner)\.\d+\.|^mid_block/.test(name);
  expect(total(chosen) / total(tensors.filter(isInBlock))).toBeGreaterThan(0.97);
  expect(chosen.filter((tensor) => !isInBlock(tensor) || /embed|mlp\.gate\.|_bias|_table/.test(tensor.name))).toEqual(
    [],
  );
  expect([coverage, warnings]).toEqual([total(chosen) / total(tensors), []]);
  for (const { name, treatment } of layers)
    expect([name, treatment]).toEqual([
      name,
      /_mod\.|norm.*linear|adaLN|time_emb/.test(name) ? 'weight-only' : /shortcut/.test(name) ? 'shortcut' : 'quantize',
    ]);
});

async function quantize(tensors, ...flags) {
  const folder = writeFiles(newFolder(), { 'model.safetensors': encode(tensors) });
  const report = await cliJson(['quantize', folder, '-o', join(folder, 'out'), '--method', 'rtn', ...flags]);
  return { ...report, loaded: report.error ? undefined : await loadLayers(join(folder, 'out')) };
}

/** 8 bits leave a step of about a fortieth of the deviation. */
const expectClose = (layer, weight) => expect(relativeError(layer.dequantize().data, weight.data)).toBeLessThan(0.01);

test.each([false, true])('stacked experts become a layer each, with inputs first: %s', async (inputsFirst) => {
  const experts = {
    gate_up_proj: [1, 2].map((seed) => normal([64, 48], seed)),
    down_proj: [3, 4].map((seed) => normal([48, 32], seed)),
  };
  const stack = (weights) => {
    const stored = inputsFirst ? weights.map(transposed) : weights;
    return Tensor.from(
      stored.flatMap(({ data }) => [...data]),
      [2, ...stored[0].shape],
    );
  };
  const bias = normal([2, 48], 5);
  const { loaded, coverage } = await quantize(
    {
      'layers.0.mlp.gate.weight': normal([16, 48]),
      'layers.0.mlp.experts.gate_up_proj': stack(experts.gate_up_proj),
      'layers.0.mlp.experts.down_proj': stack(experts.down_proj),
      'layers.0.mlp.experts.down_proj_bias': bias,
    },
    '--weight-bits=8',
  );
  expect(Object.keys(loaded)).toHaveLength(4);
  expect(coverage).toBe(9216 / (9216 + 768 + 96));
  for (const [name, weights] of Object.entries(experts))
    for (const [index, weight] of weights.entries())
      expectClose(loaded[`layers.0.mlp.experts.${index}.${name}`], weight);
  expect(loaded['layers.0.mlp.experts.1.down_proj'].forwardSync(Tensor.zeros([32])).data).toEqual(
    bias.data.subarray(48),
  );
});

test('a convolution takes images if its name tells its stride, and else patches', async () => {
  const weight = normal([16, 16, 3, 3]);
  const names = ['down_blocks.0.resnets.0.conv1', 'down_blocks.0.downsamplers.0.conv'];
  const { loaded } = await quantize(
    Object.fromEntries(names.map((name) => [`${name}.weight`, weight])),
    '--weight-bits=8',
  );
  expect(loaded[names[0]]).toBeInstanceOf(QConv2d);
  expect(loaded[names[0]]).toMatchObject({ stride: [1, 1], padding: [1, 1, 1, 1] });
  expect(loaded[names[1]]).toBeInstanceOf(QLinear);
  for (const name of names) expectClose(loaded[name], weight);
});

test('blocks that stay in float get a warning, unless they were excluded', async () => {
  const model = {
    ...tinyLlama(),
    'visual.blocks.0.attn.qkv.weight': normal([192, 64]),
    'model.layers.0.mix': normal([64, 64]),
  };
  expect((await quantize(model)).warnings).toEqual([
    expect.stringMatching(/^40% .*"visual.blocks.0.attn.qkv.weight".*"model.layers.0.mix"/),
  ]);
  expect((await quantize(model, '--exclude=visual', '--include=mix')).warnings).toEqual([]);
});

test('--include sets widths, and the last pattern wins', async () => {
  const flags = ['embed_tokens=weight-only', 'q_proj=6', 'layers.1.*.q_proj=w8a8', 'layers.1.mlp=w3a16'];
  const { layers } = await quantize(tinyLlama(), ...flags.map((flag) => `--include=${flag}`));
  expect(
    layers.map(({ name, weightBits, activationBits }) => `${name.slice(6)} ${weightBits} ${activationBits}`),
  ).toEqual([
    'embed_tokens 4 16',
    'layers.0.mlp.up_proj 4 4',
    'layers.0.self_attn.q_proj 6 4',
    'layers.1.mlp.up_proj 3 16',
    'layers.1.self_attn.q_proj 8 8',
  ]);
  expect((await quantize(tinyLlama(), '--include=q_proj=9')).error.message).toContain('q_proj=9');
  expect((await quantize(tinyLlama(), '--include=q_proj=wide')).error.message).toContain('w4a8');
});

test('a model in memory takes widths too, and runs with layers of one input coded apart', async () => {
  using model = await Dit.load();
  await model.quantize({ method: 'rtn', include: ['to_q=w8a8'], calibrationTokens: 0 });
  expect(['q', 'k'].map((part) => model.layers[`transformer_blocks.0.attn1.to_${part}`].activationBits)).toEqual([
    8, 4,
  ]);
  expect((await model.forward(normal([1, ...model.sampleShape]), 500, [0])).data.every(Number.isFinite)).toBe(true);
});
