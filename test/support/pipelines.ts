/** The tiny pipelines that diffusers saved, with what it computed from them. */
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Pipeline } from '../../lib/index.js';
import { asTensor, decode, fixture } from './files.js';

export const FAMILIES = ['flux', 'klein', 'z-image', 'wan'];
export const TRANSFORMER = 'transformer/diffusion_pytorch_model.safetensors';

export function tiny(name) {
  const { metadata, tensors } = decode(fixture(`pipelines/${name}.safetensors`));
  const expected = Object.fromEntries(Object.entries(tensors).map(([key, tensor]) => [key, asTensor(tensor)]));
  const settings = JSON.parse(metadata.options);
  const { prompt } = metadata;
  const folder = fixture(`pipelines/${name}`);
  return {
    folder,
    prompt,
    settings,
    expected,
    /** With diffusers' prompt, settings and noise. */
    async draw(source = folder, loadOptions = {}, more = {}) {
      const pipeline = source instanceof Pipeline ? source : await Pipeline.load(source, loadOptions);
      return pipeline.generate(prompt, { ...settings, noise: expected.noise, ...more });
    },
    /** The same settings for the command. */
    flags: Object.entries(settings).map(
      ([key, value]) => `--${key.replace(/[A-Z]/, (letter) => `-${letter.toLowerCase()}`)}=${value}`,
    ),
  };
}

/** A copy, with these keys changed in these JSON files. */
export function copyOf(name, folder, changes = {}) {
  cpSync(fixture(`pipelines/${name}`), folder, { recursive: true });
  for (const [file, values] of Object.entries(changes)) {
    const path = join(folder, file);
    writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, 'utf8')), ...values }));
  }
  return folder;
}

export function largestDifference(actual, expected) {
  expect(actual.shape).toEqual(expected.shape);
  return actual.data.reduce((largest, value, at) => Math.max(largest, Math.abs(value - expected.data[at])), 0);
}

/** The process warnings that `work` raises, which are not printed. */
export async function warningsOf(work) {
  const spy = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  try {
    const result = await work();
    return { result, codes: spy.mock.calls.map(([, options]) => options.code) };
  } finally {
    spy.mockRestore();
  }
}
