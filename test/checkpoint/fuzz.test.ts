/** Seeded mutations of every kind of file that is read. Each must be refused with a code, or load and run. DQ_FUZZ_SCALE makes it longer. */
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import {
  Correction,
  Dit,
  Gpt2,
  loadCalibration,
  loadLayers,
  loadLora,
  loadTensors,
  QLinear,
  Sampler,
  Tensor,
  Unet,
} from '../../lib/index.js';
import { decode, encode, fixture, frame, temporaryFolders, unframe, writeFiles } from '../support/files.js';
import { bytes, normal } from '../support/tensors.js';

const newFolder = temporaryFolders();
const SCALE = Number(process.env.DQ_FUZZ_SCALE ?? 1);
const SIZES = {
  U8: 1,
  I8: 1,
  F8_E4M3: 1,
  BOOL: 1,
  F16: 2,
  BF16: 2,
  I16: 2,
  U16: 2,
  F32: 4,
  I32: 4,
  U32: 4,
  F64: 8,
  I64: 8,
};

const oddValue = fc.oneof(
  fc.integer({ min: -2, max: 70 }),
  fc.constantFrom(
    0,
    1,
    0.5,
    256,
    2 ** 16,
    2 ** 31,
    2 ** 53,
    1e300,
    null,
    undefined,
    true,
    false,
    '',
    '__proto__',
    '\x1b[2J\n',
    [],
    {},
  ),
  fc.jsonValue({ maxDepth: 1 }),
);
const mutation = fc.record({
  kind: fc.constantFrom('json', 'json', 'json', 'shape', 'dtype', 'drop', 'fill', 'header'),
  places: fc.tuple(...Array(3).fill(fc.noBias(fc.nat()))),
  value: oddValue,
});
const pick = (items, place) => items[place % items.length];

function slotsOf(tree) {
  if (typeof tree !== 'object' || tree === null) return [];
  // A long list is no more interesting than a short one.
  return Object.keys(tree)
    .slice(0, Array.isArray(tree) ? 40 : 60)
    .flatMap((key) => [[tree, key], ...slotsOf(tree[key])]);
}

function mutateJson(text, { places, value }) {
  const root = JSON.parse(text);
  const [owner, key] = pick(slotsOf(root), places[1]) ?? [{}, ''];
  owner[key] = structuredClone(value);
  return JSON.stringify(root);
}

/** Keeps the container and its checksums right, unless it is the header that changes. */
function mutateTensors(file, change) {
  const { kind, places } = change;
  const { header, data } = unframe(file);
  if (kind === 'header') return frame(mutateJson(JSON.stringify(header), change), data);
  const { __metadata__: metadata = {}, ...entries } = header;
  const tensors = Object.fromEntries(
    Object.entries(entries).map(([name, { dtype, shape, data_offsets: range }]) => [
      name,
      { dtype, shape, data: Buffer.from(data.subarray(...range)) },
    ]),
  );
  const name = pick(Object.keys(tensors), places[1]);
  const tensor = tensors[name];
  const texts = Object.keys(metadata).filter((key) => /^[[{]/.test(metadata[key]) && key !== 'dq.checksums');
  if (kind === 'json' && texts.length > 0)
    metadata[pick(texts, places[2])] = mutateJson(metadata[pick(texts, places[2])], change);
  else if (kind === 'drop') delete tensors[name];
  else if (kind === 'fill') tensor.data.fill(pick([0, 0x7f, 0x80, 0xff], places[2]));
  else {
    const { shape } = tensor;
    const reshaped = [
      [],
      [...shape, 1],
      shape.slice(1),
      shape.toReversed(),
      ...[0, 1].map((extent) => [extent, ...shape.slice(1)]),
    ];
    if (kind === 'dtype') tensor.dtype = pick(Object.keys(SIZES), places[2]);
    else
      tensor.shape = pick(
        [...reshaped, shape.map((extent) => extent + 1), shape.map((extent) => 2 * extent)],
        places[2],
      );
    const length = tensor.shape.reduce((a, b) => a * b, SIZES[tensor.dtype] ?? 1);
    tensor.data = Buffer.alloc(length, tensor.data.length > 0 ? tensor.data : 1);
  }
  if (metadata['dq.checksums']) {
    const sums = Object.entries(tensors).map(([each, own]) => [each, crc32(bytes(own.data))]);
    const all = crc32(`${metadata['dq.layers']}${metadata['dq.config'] ?? ''}`);
    metadata['dq.checksums'] = JSON.stringify({ __metadata__: all, ...Object.fromEntries(sums) });
  }
  return encode(tensors, metadata);
}

function mutate(files, change) {
  const names = Object.keys(files);
  const fitting = names.filter((name) => name.endsWith('.json') === (change.kind === 'json'));
  const name = pick(fitting.length > 0 ? fitting : names, change.places[0]);
  return {
    ...files,
    [name]: name.endsWith('.json') ? mutateJson(String(files[name]), change) : mutateTensors(files[name], change),
  };
}

const folder = (name) =>
  Object.fromEntries(readdirSync(fixture(name)).map((file) => [file, readFileSync(join(fixture(name), file))]));
const single = (name) => ({ 'model.safetensors': readFileSync(fixture(`${name}.safetensors`)) });
const withSettings = (name) => ({
  ...single(name),
  'config.json': `{"quantization_config": ${decode(fixture(`${name}.safetensors`)).metadata.settings}}`,
});

const scheme = (name) => ({
  ...single(`schemes/${name}`),
  'config.json': `{"quantization_config": ${decode(fixture(`schemes/${name}.expected.safetensors`)).metadata.settings}}`,
});
const STYLES = decode(fixture('lora/styles.safetensors'));
const partOf = (prefix) =>
  Object.entries(STYLES.tensors).flatMap(([name, tensor]) =>
    name.startsWith(prefix) ? [[name.slice(prefix.length), tensor]] : [],
  );
const loraStyle = (style) => [
  style,
  60,
  {
    'a.safetensors': encode(Object.fromEntries(partOf(`${style}/file/`))),
    'adapter_config.json': STYLES.metadata[style] ?? '{}',
  },
  (path) => runLora(path, Object.fromEntries(partOf(`${style}/weight/`))),
];

async function runLayers(path) {
  for (const layer of Object.values(await loadLayers(path))) {
    if (layer instanceof QLinear) layer.forwardSync(normal([2, layer.inFeatures]));
    layer.dequantize();
    layer.dispose();
  }
}

const runModel =
  (Model, ...rest) =>
  async (path) => {
    using model = await Model.load(path);
    if (model.sampleShape.every((extent) => extent <= 70))
      await model.forward(normal([1, ...model.sampleShape]), 750, ...rest);
  };

async function runGpt2(path) {
  using model = await Gpt2.load(path);
  await model.generate('A b', { maxTokens: 2 });
}

async function runLora(path, shapes = decode(fixture('lora/peft.expected.safetensors')).tensors) {
  const layers = {};
  for (const [name, { shape }] of Object.entries(shapes))
    layers[name] = await QLinear.quantize(Tensor.zeros(shape), { method: 'rtn' });
  await loadLora(path, layers);
}

async function runCalibration(path) {
  for (const calibration of Object.values(await loadCalibration(join(path, 'model.safetensors'))))
    await QLinear.quantize(normal([2, calibration.inFeatures]), { calibration });
}

async function runScheduler(path) {
  const sampler = await Sampler.load(join(path, 'scheduler.json'), { steps: 3 });
  await sampler.sample((x) => x, { shape: [1, 1, 2] });
}

const { 'tokenizer.json': tokenizer, 'config.json': config, 'model.safetensors': weights } = folder('gpt2');
const INDEX = JSON.stringify({ metadata: {}, weight_map: { 'model.fc.qweight': 'a.safetensors' } });
const SCHEDULER = readFileSync(join(__dirname, '..', '..', 'models', 'fashion-dit', 'scheduler_config.json'));

test.each([
  ['scalar layers', 150, single('format-v1'), runLayers],
  ['layers in vectors', 150, single('codebooks/format-v1'), runLayers],
  ...[
    'imports/gptq-3',
    'imports/awq',
    'codebooks/aqlm-2x8g8',
    'codebooks/vptq-v12k128+64',
    'codebooks/vptq-unpacked',
  ].map((name) => [name, 80, withSettings(name), runLayers]),
  ...[
    'compressed-w4a16-asymmetric',
    'compressed-w8a8-static',
    'compressed-nvfp4',
    'bitsandbytes-nf4-nested',
    'auto-round-own',
  ].map((name) => [name, 80, scheme(name), runLayers]),
  ...['compressed-fp8-blocks', 'torchao-fp8'].map((name) => [name, 60, scheme(name), loadTensors]),
  ...['LoKr', "PEFT's LoKr", "PEFT's bias"].map(loraStyle),
  ['orbitquant', 100, folder('imports/orbitquant-w4a4'), runLayers],
  [
    'an index',
    40,
    { 'a.safetensors': single('imports/awq')['model.safetensors'], 'model.safetensors.index.json': INDEX },
    runLayers,
  ],
  ['a LoRA', 80, folder('lora/peft'), runLora],
  ['calibration data', 80, single('calibration-v1'), runCalibration],
  ['GPT-2', 80, { 'tokenizer.json': tokenizer, 'config.json': config, 'model.safetensors': weights }, runGpt2],
  [
    'added tokens',
    60,
    {
      'config.json': config,
      'model.safetensors': weights,
      'tokenizer.json': tokenizer,
      'tokenizer_config.json':
        '{"added_tokens_decoder": {"7": {"content": "A", "lstrip": true}}, "pad_token": {"content": "b"}}',
      'added_tokens.json': '{"<a>": 8}',
    },
    runGpt2,
  ],
  ['a DiT', 60, folder('diffusion/rgb'), runModel(Dit, [0])],
  ['a UNet', 30, folder('diffusion/modulated'), runModel(Unet)],
  ['a quantized UNet', 30, single('unet-v1'), runModel(Unet)],
  ['a scheduler', 100, { 'scheduler.json': SCHEDULER }, runScheduler],
  [
    'UniPC',
    100,
    {
      'scheduler.json': JSON.parse(decode(fixture('diffusion/samplers.safetensors')).metadata.cases).find((each) =>
        each.config.includes('UniPC'),
      ).config,
    },
    runScheduler,
  ],
  [
    'a correction',
    100,
    { 'c.json': readFileSync(fixture('correction-v1.json')) },
    (path) => Correction.load(join(path, 'c.json')),
  ],
])(
  '%s',
  async (_, runs, files, use) => {
    await use(writeFiles(newFolder(), files));
    let refused = 0;
    const property = fc.asyncProperty(mutation, async (change) => {
      const path = writeFiles(newFolder(), mutate(files, change));
      await use(path).catch((error) => {
        if (!/^DQ_(?!INTERNAL)/.test(error.code) || /\p{Cc}/u.test(error.message)) throw error;
        refused++;
      });
      rmSync(path, { recursive: true });
    });
    await fc.assert(property, { numRuns: SCALE * runs, endOnFailure: true });
    expect(refused).toBeGreaterThan(runs / 10);
  },
  120_000 * SCALE,
);
