/** The folder was saved by transformers with our PyTorch back end; see make_pytorch_fixture.py. */
import { readFileSync } from 'node:fs';
import { LanguageModel, loadLayers } from '../../lib/index.js';
import { fixture, frame, temporaryFolders, unframe, writeFiles } from '../support/files.js';
import { expectError, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const config = JSON.parse(readFileSync(fixture('pytorch-v1/config.json'), 'utf8'));

function edited(change, settings = {}) {
  const { header, data } = unframe(readFileSync(fixture('pytorch-v1/model.safetensors')));
  change(data.subarray(...header['model.embed_tokens.codes'].data_offsets));
  return writeFiles(newFolder(), {
    'model.safetensors': frame(header, data),
    'config.json': JSON.stringify({ ...config, quantization_config: { ...config.quantization_config, ...settings } }),
  });
}

test("a folder of version 1 gives transformers' logits, through a tied head", async () => {
  const { ids, logits } = JSON.parse(readFileSync(fixture('pytorch-v1/logits.json'), 'utf8'));
  using model = await LanguageModel.load(fixture('pytorch-v1'));
  const last = (await model.logits(ids)).toFloat32Array().subarray(-logits.length);
  expect(relativeError(last, logits)).toBeLessThan(64 * 2 ** -24);
  expect(Object.keys(await loadLayers(fixture('pytorch-v1'))).sort()).toEqual(
    config.quantization_config.layers.toSorted(),
  );
});

test.each([
  ['DQ_CORRUPT_FILE', 'checksum', (codes) => codes.writeUInt8(codes.at(-1) ^ 1, codes.length - 1), {}],
  ['DQ_CORRUPT_FILE', 'holds no checkpoint', (codes) => codes.fill(255, 0, 8), {}],
  ['DQ_CORRUPT_FILE', 'header', (codes) => codes.fill(0, 8, 9), {}],
  ['DQ_NEWER_FORMAT', 'upgrade', () => {}, { version: 2 }],
])('a damaged or later folder is refused with %s: %s', (code, message, change, settings) =>
  expectError(() => loadLayers(edited(change, settings)), code, message),
);
