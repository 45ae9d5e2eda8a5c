/** No command may lose a user's file, or a long run to a path that cannot be written. */
import { cpSync, linkSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { Dit, Tensor } from '../../lib/index.js';
import { configureQuantizer } from '../../lib/methods/index.js';
import { FinishedLayers } from '../../lib/quantize/finished-layers.js';
import { SavedState } from '../../lib/tuning/saved-state.js';
import { fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { cliJson, ROOT } from '../support/processes.js';
import { expectError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const WEIGHTS = 'dit/diffusion_pytorch_model.safetensors';
const cwd = writeFiles(newFolder(), { 'text.txt': 'some text', 'c.json': '{}', 's.json': '{}' });
cpSync(join(ROOT, 'models', 'fashion-dit'), join(cwd, 'dit'), { recursive: true });
cpSync(fixture('gpt2'), join(cwd, 'gpt2'), { recursive: true });
cpSync(fixture('dit-v1.safetensors'), join(cwd, 'q.safetensors'));
symlinkSync(WEIGHTS, join(cwd, 'soft.safetensors'));
linkSync(join(cwd, WEIGHTS), join(cwd, 'hard.safetensors'));

test.each([
  ['sample q.safetensors -o', 'q.safetensors'],
  ['sample q.safetensors --float dit -o', 'soft.safetensors'],
  ['sample dit --correction ptqd --save-correction', 'dit/scheduler_config.json'],
  ['sample dit --scheduler s.json --correction ptqd --save-correction', 's.json'],
  ['quantize dit -o', 'hard.safetensors'],
  ['quantize dit -o', 'dit/config.json'],
  ['quantize gpt2 -o', 'gpt2/tokenizer.json'],
  ['quantize gpt2 --calibration-text text.txt -o', 'text.txt'],
  ['quantize gpt2 --calibration q.safetensors -o', 'q.safetensors'],
  ['tune gpt2 --text text.txt -o', 'text.txt'],
  ['tune q.safetensors --float dit -o', WEIGHTS],
  ['merge q.safetensors -o', 'q.safetensors'],
])('%s %s is refused', async (command, output) => {
  const before = readFileSync(join(cwd, output));
  const { error } = await cliJson([...command.split(' '), output], { cwd });
  expect(error).toEqual({ code: 'DQ_INVALID_ARGUMENT', message: expect.stringContaining("input's files") });
  expect(readFileSync(join(cwd, output)).equals(before)).toBe(true);
});

// The models do not exist, so these errors come before any work.
test.each([
  ['sample none -o a.png --correction ptqd --save-correction ./a.png', 'two results'],
  ['sample none --correction ptqd --save-correction missing/c.json', 'cannot write'],
  ['quantize none -o dit', 'not a regular file'],
  ['tune none -o new/', 'not a regular file'],
  ['merge none -o missing/out', 'cannot write'],
])('%s is refused at once', async (command, words) => {
  const before = readdirSync(cwd);
  expect((await cliJson(command.split(' '), { cwd })).error.message).toContain(words);
  expect(readdirSync(cwd)).toEqual(before);
});

test('deleting the resume folder again and again fails no layer', async () => {
  const folder = join(newFolder(), 'resume');
  const description = await configureQuantizer({}).quantize(Tensor.zeros([512, 512]));
  let deletions = 0;
  const timer = setInterval(() => {
    try {
      rmSync(folder, { recursive: true });
      deletions++;
    } catch {}
  }, 1);
  const finished = new FinishedLayers(folder, 0);
  try {
    for (let index = 0; deletions < 20; index++)
      expect(await finished.through(index, undefined, async () => description)).toBe(description);
  } finally {
    clearInterval(timer);
  }
});

test('a tuning run that has found its state keeps it, whatever becomes of the folder', async () => {
  const folder = join(newFolder(), 'resume');
  await new SavedState(folder, 1, undefined).write({ step: 3 }, [Float32Array.of(7)]);
  const saved = new SavedState(folder, 1, undefined);
  expect(await saved.readRecord()).toEqual({ step: 3 });
  rmSync(folder, { recursive: true });
  const array = new Float32Array(1);
  await saved.readInto([array]);
  await saved.close();
  expect(array[0]).toBe(7);
});

test('overlapping calls of quantize take turns, and one that waits can be cancelled', async () => {
  using model = await Dit.load();
  const quantize = (options) => model.quantize({ calibrationTokens: 0, ...options });
  const controller = new AbortController();
  const calls = [
    quantize({ weightBits: 8, exclude: ['ff'] }),
    expectError(() => quantize({ weightBits: 3, signal: controller.signal }), 'DQ_ABORTED'),
    quantize({ weightBits: 2 }),
    expectError(() => quantize({}), 'DQ_NO_LAYERS'),
  ];
  controller.abort();
  await Promise.all(calls);
  expect(['attn1.to_k', 'ff.net.2'].map((name) => model.layers[`transformer_blocks.0.${name}`].weightBits)).toEqual([
    8, 2,
  ]);
});
