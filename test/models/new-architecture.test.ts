/** The example of docs/internals/adding-a-model.md, with the one row that the guide adds to the registry. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PHI } from '../../examples/phi.js';
import { LanguageModel } from '../../lib/index.js';
import { quantizeFile } from '../../lib/models/quantize-file.js';
import { ARCHITECTURES } from '../../lib/models/registry.js';
import { decode, fixture, temporaryFolders } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { relativeError } from '../support/tensors.js';

ARCHITECTURES.push(PHI);

const newFolder = temporaryFolders();
const FOLDER = fixture('llama/phi');
const { ids, phi: expected } = decode(fixture('llama/expected.safetensors')).tensors;
const IDS = [...ids.data];
const errorOf = async (model) => relativeError((await model.logits(IDS.slice(0, 40))).toFloat32Array(), expected.data);

test.each(['cpu', ...GPUS.slice(0, 1)])("it has transformers' logits on %s", async (device) => {
  // transformers multiplies a position by each frequency in f32, which moves an angle by up to 40 * 2^-24.
  expect(await errorOf(await (await LanguageModel.load(FOLDER)).to(device))).toBeLessThan(64 * 2 ** -24);
});

test('it is quantized, calibrated and tuned with no code of its own', async () => {
  const path = join(newFolder(), 'out');
  const { layers } = await quantizeFile(FOLDER, path, { layerOptions: { weightBits: 8, activationBits: 8 } });
  expect(layers).toHaveLength(12);
  // About 1% from each operand of each layer.
  expect(await errorOf(await LanguageModel.load(path))).toBeLessThan(0.01 * 24 ** 0.5);
  using model = await LanguageModel.load(FOLDER);
  const report = await model.tune({
    text: IDS,
    contextLength: 16,
    iterations: 30,
    quantize: { method: 'gptq', weightBits: 2 },
  });
  expect(report.lossAfter).toBeLessThan(report.lossBefore);
});

test('the guide quotes it as it is', () => {
  const [guide, example] = ['docs/internals/adding-a-model.md', 'examples/phi.ts'].map((name) =>
    readFileSync(join(__dirname, '../..', name), 'utf8'),
  );
  const quotes = Array.from(guide.matchAll(/^```ts\n(.*?)^```/gms), ([, code]) => code.replace(/\s+/g, ' ').trim());
  expect(quotes.length).toBeGreaterThan(0);
  for (const quote of quotes) expect(example.replace(/\s+/g, ' ')).toContain(quote);
});
