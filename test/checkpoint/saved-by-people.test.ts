/** Every text that is read gives the same result however it was saved, and wherever it lies. */
import { mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { readTextFile } from '../../lib/cli/text-file.js';
import { Correction, Dit, Gpt2, loadLayers, loadLora, QLinear, Sampler, Tensor } from '../../lib/index.js';
import { decode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { normal } from '../support/tensors.js';

const newFolder = temporaryFolders();
const read = (path) => readFileSync(fixture(path));
const filesIn = (name) => Object.fromEntries(readdirSync(fixture(name)).map((file) => [file, read(join(name, file))]));
const isText = (name) => /\.(json|txt)$/.test(name);
const spread = (name, text) => (name.endsWith('.json') ? JSON.stringify(JSON.parse(text), null, 2) : text);
const resaved = (save) => (files) =>
  writeFiles(
    newFolder(),
    Object.fromEntries(
      Object.entries(files).map(([name, content]) => [
        name,
        isText(name) ? save(spread(name, String(content)), name) : content,
      ]),
    ),
  );

/** As the Hugging Face cache has them: relative links to blobs outside the model's folder. */
function linked(files) {
  const root = writeFiles(
    newFolder(),
    Object.fromEntries(Object.values(files).map((content, index) => [`blobs/${index}`, content])),
  );
  const folder = join(root, 'snapshots', 'mön modèle');
  mkdirSync(folder, { recursive: true });
  for (const [index, name] of Object.keys(files).entries()) symlinkSync(`../../blobs/${index}`, join(folder, name));
  return folder;
}

const WAYS = {
  'a mark and CRLF': resaved((text) => `\ufeff${text.replaceAll('\n', '\r\n')}`),
  'UTF-16': resaved((text) => Buffer.from(`\ufeff${text}`, 'utf16le')),
  'big-endian UTF-16 with no mark': resaved((text) => Buffer.from(text, 'utf16le').swap16()),
  "Python's constants": resaved((text, name) =>
    /^(adapter_|scheduler_)?config|index/.test(name)
      ? text.replace('{', '{"_notes": [NaN, Infinity, -Infinity],')
      : text,
  ),
  links: linked,
};

const { 'tokenizer.json': tokenizer, ...gpt2 } = Object.fromEntries(
  ['config.json', 'model.safetensors', 'tokenizer.json'].map((name) => [name, read(`gpt2/${name}`)]),
);
const { vocab, merges } = JSON.parse(String(tokenizer)).model;
const generated = async (path) => (await Gpt2.load(path)).generate('The café', { maxTokens: 4 });
const weights = async (path) => Object.values(await loadLayers(path)).map((layer) => layer.dequantize().data);

test.each([
  ['GPT-2', { ...gpt2, 'tokenizer.json': tokenizer }, generated],
  [
    'its older tokenizer',
    {
      ...gpt2,
      'vocab.json': JSON.stringify(vocab),
      'merges.txt': `#version: 0.2\n${merges.map((pair) => `${[pair].flat().join(' ')}\n`).join('')}`,
    },
    generated,
  ],
  [
    'a DiT and its scheduler',
    {
      ...filesIn('diffusion/rgb'),
      'scheduler_config.json': '{"_class_name": "DDIMScheduler", "timestep_spacing": "trailing"}',
    },
    async (path) => {
      const model = await Dit.load(path);
      const own = await Sampler.load(join(path, 'scheduler_config.json'), { steps: 2 });
      return [
        own.timesteps,
        (await new Sampler({ config: model.schedulerConfig, steps: 2 }).sample(model.denoiser([0]))).data,
      ];
    },
  ],
  [
    'a GPTQ model in shards',
    {
      'a.safetensors': read('imports/gptq-4.safetensors'),
      'model.safetensors.index.json': '{"weight_map": {"model.fc.qweight": "a.safetensors"}}',
      'config.json': `{"quantization_config": ${decode(fixture('imports/gptq-4.safetensors')).metadata.settings}}`,
    },
    weights,
  ],
  ['an orbitquant model', filesIn('imports/orbitquant-w4a4'), weights],
  [
    'a LoRA',
    filesIn('lora/peft'),
    async (path) => {
      const layers = {};
      for (const [name, { shape }] of Object.entries(decode(fixture('lora/peft.expected.safetensors')).tensors))
        layers[name] = await QLinear.quantize(Tensor.zeros(shape), { method: 'rtn' });
      await loadLora(path, layers);
      return Object.values(layers).map((layer) => layer.forwardSync(normal([layer.inFeatures])).data);
    },
  ],
  [
    'a correction',
    { 'c.json': read('correction-v1.json') },
    async (path) => (await Correction.load(join(path, 'c.json'))).steps,
  ],
  ['a text', { 'a.txt': 'Zwölf\nlines 😀\n' }, (path) => readTextFile(join(path, 'a.txt'))],
])('%s', async (_, files, use) => {
  const expected = await use(writeFiles(newFolder(), files));
  for (const [way, write] of Object.entries(WAYS)) expect([way, await use(write(files))]).toEqual([way, expected]);
});

test.each(['../a.safetensors', '/etc/hostname', 'b/../../a.safetensors', '..\\a.safetensors', 'C:\\a.safetensors', ''])(
  'the shard name %j is refused',
  async (name) => {
    const root = writeFiles(newFolder(), {
      'a.safetensors': read('imports/gptq-4.safetensors'),
      'model/model.safetensors.index.json': JSON.stringify({ weight_map: { 'model.fc.qweight': name } }),
    });
    await expect(loadLayers(join(root, 'model'))).rejects.toMatchObject({
      code: 'DQ_CORRUPT_FILE',
      message: expect.stringContaining("inside the model's folder"),
    });
  },
);
