/** Generation is held to the logits of a whole pass, which llama.test.ts holds to transformers'. */

import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { Random } from '../../lib/core/random.js';
import { Gpt2, LanguageModel } from '../../lib/index.js';
import { Pass } from '../../lib/models/pass.js';
import { Pieces } from '../../lib/models/tasks/language/generation/pieces.js';
import { Tokenizer } from '../../lib/models/tasks/language/tokenizer.js';
import { Recording } from '../../lib/ops/recording.js';
import { fixture, temporaryFolders } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { writeModel } from '../support/language.js';
import { cli, cliJson } from '../support/processes.js';
import { expectError, normal } from '../support/tensors.js';

const newFolder = temporaryFolders();
const folderOf = (family) =>
  writeModel(newFolder(), `llama/${family}`, { config: { max_position_embeddings: 1024, eos_token_id: null } });
const [QWEN3, MISTRAL] = ['qwen3', 'mistral'].map(folderOf);
/** Two blocks, with keys and values of two heads of 16 floats, and the CPU's seven vectors for each head. */
const PAGE_BYTES = 2 * 2 * (2 * 128 + 7) * 16 * 4;

function idsOf(length, seed) {
  const random = new Random(seed);
  return Array.from({ length }, () => 3 + (random.uint32() % 97));
}

async function run(model, prompt, options = {}) {
  const report = {};
  const onFinish = (own) => Object.assign(report, own);
  return { text: await model.generate(prompt, { maxTokens: 6, ...options, onFinish }), ...report };
}

async function greedyOf(model, prompt, count) {
  const ids = [...prompt];
  while (ids.length < prompt.length + count) {
    const last = (await model.logits(ids)).data.slice(-100);
    ids.push(last.indexOf(Math.max(...last)));
  }
  return model.decode(ids).slice(model.decode(prompt).length);
}

/** The spans of each step that `work` causes. */
async function stepsOf(work) {
  const spy = jest.spyOn(Pass.prototype, 'recordWhole');
  await work();
  const steps = spy.mock.calls.map(([, { spans }]) => spans.map(({ count }) => count));
  spy.mockRestore();
  return steps;
}

afterEach(() => jest.restoreAllMocks());

describe.each(['cpu', ...GPUS.slice(0, 1)])('on %s', (device) => {
  test.each([QWEN3, MISTRAL])('calls of any lengths, across pages, get the likeliest tokens (%#)', async (folder) => {
    using float = await LanguageModel.load(folder);
    using model = await float.to(device);
    const long = idsOf(device === 'cpu' ? 380 : 160, 1);
    const prompts = [[5], idsOf(126, 2), long, [...long.slice(0, 155), 4, 4], idsOf(9, 3)];
    const results = await Promise.all(prompts.map((prompt) => run(model, prompt, { maxTokens: 4 })));
    for (const [index, prompt] of prompts.entries()) expect(results[index].text).toBe(await greedyOf(float, prompt, 4));
    // It shares one page, and has a copy of a part of the next.
    expect(results.map(({ cachedTokens }) => cachedTokens >= 140)).toEqual([false, false, false, true, false]);
  });
});

describe('concurrent calls', () => {
  test('share their steps, and each step is one job that is recorded once', async () => {
    using model = await LanguageModel.load(QWEN3, { cacheBytes: 3 * PAGE_BYTES });
    await run(model, [1]);
    const runs = jest.spyOn(Recording.prototype, 'run');
    const steps = await stepsOf(() =>
      Promise.all([3, 5, 5].map((maxTokens, seed) => run(model, idsOf(4, seed), { maxTokens }))),
    );
    expect(steps.filter(({ length }) => length === 3).length).toBeGreaterThanOrEqual(2);
    expect(steps.length).toBeLessThanOrEqual(6);
    runs.mockClear();
    await run(model, [7], { maxTokens: 40 });
    expect([runs.mock.contexts.length, new Set(runs.mock.contexts).size]).toEqual([40, 1]);
  });

  test('keep flowing while a long prompt is read, and a short prompt does not wait for it', async () => {
    using model = await LanguageModel.load(QWEN3);
    const stream = model.stream([9], { maxTokens: 900 });
    await stream.next();
    const order = [];
    const steps = await stepsOf(() =>
      Promise.all(
        [900, 5].map((length) => run(model, idsOf(length, length), { maxTokens: 1 }).then(() => order.push(length))),
      ),
    );
    await stream.return();
    expect(order).toEqual([5, 900]);
    expect(steps.every(([first, ...prompts]) => first === 1 && prompts.reduce((a, b) => a + b, 0) <= 64)).toBe(true);
  });

  test('compute a shared start once, also if they come together, and go on from an earlier answer', async () => {
    using model = await LanguageModel.load(QWEN3);
    const start = idsOf(300, 1);
    const results = await Promise.all([3, 4, 5].map((id) => run(model, [...start, id, 9])));
    expect(results.map(({ cachedTokens }) => cachedTokens)).toEqual([0, 300, 300]);
    expect(await run(model, [...start, 4, 9])).toEqual({ ...results[1], cachedTokens: 301 });
    const last = (await model.logits([...start, 3, 9])).data.slice(-100);
    expect(
      (await run(model, [...start, 3, 9, last.indexOf(Math.max(...last)), 0, 0])).cachedTokens,
    ).toBeGreaterThanOrEqual(303);
  });

  test.each([
    ['float', undefined],
    ['W4A4 with integer attention', { weightBits: 4, include: ['embed_tokens'], attentionBits: 8 }],
    ['W4A8 in groups', { method: 'rtn', groupSize: 16, activationBits: 8, include: ['embed_tokens'] }],
  ])('in %s give a seeded call the text that it has alone, whatever memory there is', async (_, options) => {
    const load = async (limits) => {
      const model = await LanguageModel.load(QWEN3, limits);
      if (options) await model.quantize(options);
      return model;
    };
    const call = fc.record({
      shared: fc.nat(200),
      own: fc.integer({ min: 1, max: 40 }),
      maxTokens: fc.integer({ min: 1, max: 16 }),
      delay: fc.nat(3),
    });
    using roomy = await load({ maxBatch: 5 });
    using tight = await load({ cacheBytes: 3 * PAGE_BYTES });
    let seed = 0;
    const sameAlone = async (calls) => {
      const jobs = calls.map(({ shared, own, ...rest }) => ({
        prompt: [...idsOf(shared, 0), ...idsOf(own, ++seed)],
        seed,
        ...rest,
      }));
      const answer = async (model, { prompt, seed, maxTokens, delay }) => {
        await new Promise((resolve) => setTimeout(resolve, delay));
        return model.generate(prompt, { maxTokens, seed, temperature: 1, topP: 0.9, repetitionPenalty: 1.2 });
      };
      const alone = [];
      using fresh = await load({ maxBatch: 1 });
      for (const job of jobs) alone.push(await answer(fresh, job));
      for (const model of [roomy, tight])
        expect(await Promise.all(jobs.map((job) => answer(model, job)))).toEqual(alone);
    };
    await fc.assert(fc.asyncProperty(fc.array(call, { minLength: 6, maxLength: 9 }), sameAlone), {
      numRuns: 5,
      seed: 1,
      endOnFailure: true,
    });
  });

  test('that outgrow the cache together take turns, and lose nothing', async () => {
    using tight = await LanguageModel.load(QWEN3, { cacheBytes: 2 * PAGE_BYTES });
    using roomy = await LanguageModel.load(QWEN3);
    const both = (model) =>
      Promise.all([1, 2].map((seed) => run(model, idsOf(120, seed), { maxTokens: 30, seed, temperature: 1 })));
    const results = [];
    const steps = await stepsOf(async () => results.push(...(await both(tight))));
    expect(results).toEqual(await both(roomy));
    // The second reads its prompt again, with the tokens that it had by then.
    expect(steps.flat().filter((count) => count > 120)).toHaveLength(1);
    await expectError(() => tight.generate(idsOf(250, 1), { maxTokens: 7 }), 'DQ_LIMIT_EXCEEDED', 'holds 256');
    expect(await run(tight, idsOf(250, 1), { maxTokens: Infinity })).toMatchObject({
      generatedTokens: 6,
      finishReason: 'length',
    });
  });

  test('beyond the queue are refused, and one that is left, aborted or dropped frees its place', async () => {
    using model = await LanguageModel.load(QWEN3, { maxBatch: 1, maxQueued: 1 });
    const long = { maxTokens: 1000 };
    const controller = new AbortController();
    const running = model.stream([3], long);
    await running.next();
    const waiting = model.generate([4], { ...long, signal: controller.signal });
    await expectError(() => model.generate([5]), 'DQ_QUEUE_FULL', 'maxQueued');
    controller.abort();
    await expectError(() => waiting, 'DQ_ABORTED');
    await running.return();
    expect((await stepsOf(() => run(model, [6]))).length).toBeLessThan(8);

    const other = new AbortController();
    const unread = model.stream([3], { ...long, signal: other.signal });
    await unread.next();
    other.abort();
    expect((await stepsOf(() => run(model, [6]))).length).toBeLessThan(8);
    await expectError(() => unread.next(), 'DQ_ABORTED');
    await model.stream([3], { maxTokens: 20 }).next();
    expect((await run(model, [6])).generatedTokens).toBe(6);
  });

  test('forget what was cached when an adapter changes the model, and all end when it is disposed', async () => {
    const model = await LanguageModel.load(QWEN3, { maxBatch: 1 });
    await model.quantize({ weightBits: 8, activationBits: 16 });
    const prompt = idsOf(50, 1);
    const before = await run(model, prompt);
    model.layers['model.layers.0.self_attn.v_proj'].attachLora({ down: normal([2, 32]), up: normal([32, 2], 2) });
    expect(await run(model, prompt)).toMatchObject({ cachedTokens: 0, text: await greedyOf(model, prompt, 6) });
    expect((await run(model, prompt)).text).not.toBe(before.text);
    const calls = [1, 2].map((id) => model.generate([id], { maxTokens: 1000 }).catch(({ code }) => code));
    await new Promise((resolve) => setTimeout(resolve, 2));
    model.dispose();
    expect(await Promise.all(calls)).toEqual(['DQ_DISPOSED', 'DQ_DISPOSED']);
  });
});

describe('a text', () => {
  test('is the same in pieces, differs by seed, and ends before a stop string', async () => {
    using model = await LanguageModel.load(QWEN3);
    const options = { maxTokens: 40, temperature: 2, seed: 3 };
    const { text } = await run(model, 'A kernel', options);
    const pieces = [];
    for await (const piece of model.stream('A kernel', options)) pieces.push(piece);
    expect([pieces.join(''), pieces.length > 30]).toEqual([text, true]);
    expect((await run(model, 'A kernel', { ...options, seed: 4 })).text).not.toBe(text);
    const stop = text.slice(30, 37);
    const stopped = await run(model, 'A kernel', { ...options, stop: ['\0', stop] });
    expect(stopped).toMatchObject({ text: text.slice(0, text.indexOf(stop)), finishReason: 'stop' });
    expect(stopped.generatedTokens).toBeLessThan(40);
    expect((await run(model, [1], { maxTokens: undefined })).generatedTokens).toBe(256);
    expect(await run(model, [1], { maxTokens: 0 })).toMatchObject({ text: '', generatedTokens: 0 });
  });

  test('comes in whole characters, with nothing of a stop string', async () => {
    const tokenizer = new Tokenizer(readFileSync(fixture('gpt2/tokenizer.json'), 'utf8'));
    const strings = (maxLength) =>
      fc.string({ unit: fc.constantFrom('a', ' ', 'é', '四', '🙂', '\ufffd'), minLength: 1, maxLength });
    const holds = async (text, stops) => {
      const pieces = new Pieces(tokenizer, [], stops);
      const made = [];
      for (const id of await tokenizer.encode(text, { limit: Infinity, addsStart: false }))
        if (!pieces.hasStopped) made.push(pieces.add(id));
      made.push(pieces.end());
      expect(made.every((piece) => piece.isWellFormed())).toBe(true);
      const found = stops.filter((stop) => text.includes(stop));
      const cuts = found.length === 0 ? [text.length] : found.map((stop) => text.indexOf(stop));
      expect(cuts.map((cut) => text.slice(0, cut))).toContain(made.join(''));
    };
    await fc.assert(fc.asyncProperty(strings(30), fc.array(strings(3), { maxLength: 2 }), holds), {
      numRuns: 300,
      seed: 1,
    });
  });

  test.each([
    [idsOf(1030, 1), {}, 'DQ_INVALID_ARGUMENT', /1030 tokens.*1024/],
    [idsOf(1000, 1), { maxTokens: 25 }, 'DQ_INVALID_ARGUMENT', /1000 tokens with 25 more.*1024/],
    [[], {}, 'DQ_INVALID_ARGUMENT', /0 tokens/],
    [[100], {}, 'DQ_INVALID_ARGUMENT', /token 0 is 100/],
    ['a', { temperature: -1 }, 'DQ_INVALID_ARGUMENT', /temperature/],
    ['a', { topP: 2 }, 'DQ_INVALID_ARGUMENT', /topP/],
    ['a', { stop: [''] }, 'DQ_INVALID_ARGUMENT', /stop/],
    ['a', { top_k: 1 }, 'DQ_UNKNOWN_OPTION', /top_k/],
    ['a', { signal: AbortSignal.abort() }, 'DQ_ABORTED', /aborted/],
    [[{ role: 'user', content: 'a' }], {}, 'DQ_NOT_FOUND', /chat template/],
  ])('is refused for a bad prompt or option (%#)', async (prompt, options, code, message) => {
    using model = await LanguageModel.load(QWEN3);
    await expect(model.generate(prompt, options)).rejects.toMatchObject({
      code,
      message: expect.stringMatching(message),
    });
  });

  test('of Gpt2 is never refused for the number of calls', async () => {
    using model = await Gpt2.load(fixture('gpt2'));
    expect(
      new Set(await Promise.all(Array.from({ length: 400 }, () => model.generate([1, 2], { maxTokens: 1 })))).size,
    ).toBe(1);
  });
});

test('the command streams the text, escapes what a terminal would obey, and then gives its rates', async () => {
  const flags = ['--prompt', 'The café', '--temperature', '9', '--seed', '2', '--max-tokens', '60'];
  const folder = writeModel(newFolder(), 'gpt2', { config: { eos_token_id: null }, tokenizer: 'gpt2' });
  using model = await LanguageModel.load(folder);
  const text = await model.generate('The café', { temperature: 9, seed: 2, maxTokens: 60 });
  expect(text).toMatch(/[^\P{Cc}\n\t]/u);
  const result = await cliJson(['generate', folder, ...flags]);
  expect(result).toMatchObject({ text, generatedTokens: 60, finishReason: 'length' });
  expect(Math.min(result.tokensPerSecond, result.promptTokensPerSecond)).toBeGreaterThan(0);
  const { stdout, stderr } = await cli(['generate', folder, ...flags]);
  expect(
    stdout.replace(/\\u(00[01789].)/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16))).trimEnd(),
  ).toBe(text.trimEnd());
  expect(stdout).not.toMatch(/[^\P{Cc}\n\t]/u);
  expect(stderr).toMatch(/Read \d+ tokens at [\d.]+ a second\. Wrote 60 tokens at/);
});
