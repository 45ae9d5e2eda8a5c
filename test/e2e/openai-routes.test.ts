/** The example service's chat and embeddings, with OpenAI's own client. */
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import OpenAI from 'openai';
import { Encoder, LanguageModel } from '../../lib/index.js';
import { fixture, temporaryFolders } from '../support/files.js';
import { writeModel } from '../support/language.js';
import { node } from '../support/processes.js';

const CHAT = writeModel(temporaryFolders()(), 'llama/qwen3', {
  config: { max_position_embeddings: 100_000, eos_token_id: null },
  files: {
    'chat_template.jinja': '{% for message in messages %}<s>{{ message.role }} {{ message.content }}{% endfor %}',
  },
});
const BERT = fixture('encoders/bert');
const messages = [{ role: 'user', content: 'A kernel reads its weights once' }];
const request = { model: 'any', messages, max_tokens: 20, seed: 1 };
let service = null;
let address = '';
let client = null;

beforeAll(async () => {
  service = node(['examples/service.mjs', '--port', '0', '--capacity', '3', '--chat', CHAT, '--embeddings', BERT]);
  address = String(await Promise.race([once(service.child.stdout, 'data'), service.then(JSON.stringify)])).trim();
  expect(address).toMatch(/^http:\/\/127\.0\.0\.1:\d+$/);
  client = new OpenAI({ baseURL: `${address}/v1`, apiKey: 'unused', maxRetries: 0 });
});
afterAll(() => service.child.kill('SIGKILL'));

async function untilActive(count) {
  while ((await (await fetch(`${address}/health`)).json()).active !== count) await setTimeout(2);
}

test("a completion has the library's text, whole or streamed, with its usage", async () => {
  using model = await LanguageModel.load(CHAT);
  const content = await model.generate(messages, { maxTokens: 20, temperature: 1, seed: 1 });
  const { choices, usage } = await client.chat.completions.create(request);
  expect(choices).toMatchObject([{ message: { role: 'assistant', content }, finish_reason: 'length' }]);
  expect(usage).toMatchObject({ completion_tokens: 20, total_tokens: usage.prompt_tokens + 20 });

  const parts = [{ role: 'user', content: [{ type: 'text', text: messages[0].content }] }];
  const stream = client.chat.completions.stream({
    ...request,
    messages: parts,
    stream_options: { include_usage: true },
  });
  const deltas = [];
  stream.on('content', (delta) => deltas.push(delta));
  const streamed = await stream.finalChatCompletion();
  expect([deltas.join(''), deltas.length > 10, streamed.choices[0].finish_reason]).toEqual([content, true, 'length']);
  expect(streamed.usage.prompt_tokens_details.cached_tokens).toBe(usage.prompt_tokens - 1);

  const stop = content.slice(10, 14);
  const next = await client.chat.completions.create({ ...request, stop });
  expect(next.choices).toMatchObject([
    { message: { content: content.slice(0, content.indexOf(stop)) }, finish_reason: 'stop' },
  ]);
  await client.chat.completions.create({ ...request, messages: [...messages, next.choices[0].message, ...messages] });
});

test("embeddings are the library's, in either encoding", async () => {
  using encoder = await Encoder.load(BERT);
  const input = ['The café', 'a kernel reads'];
  const expected = [...(await encoder.embed(input)).data];
  for (const format of [undefined, 'float']) {
    const { data, usage } = await client.embeddings.create({ model: 'any', input, encoding_format: format });
    expect(data.flatMap(({ embedding }) => embedding)).toEqual(expected);
    expect(usage.prompt_tokens).toBe((await encoder.encode(input[0])).length + (await encoder.encode(input[1])).length);
  }
  expect((await client.models.list()).data.map(({ id }) => id)).toEqual([expect.stringMatching(/^case-/), 'bert']);
});

test.each([
  [{ max_tokens: 200_000 }, '100000'],
  [{ max_tokens: 200_000, stream: true }, '100000'],
  [{ temperature: -1 }, 'temperature'],
  [{ messages: [{ role: 'user<s>', content: '' }] }, 'role'],
  [{ messages: [] }, 'messages'],
  [{ n: 2 }, 'body/n'],
  [{ tools: [] }, 'additional'],
])('%j is a bad request', async (change, words) => {
  const error = await client.chat.completions.create({ ...request, ...change }).catch((caught) => caught);
  expect([error instanceof OpenAI.BadRequestError, error.message]).toEqual([true, expect.stringContaining(words)]);
});

test('beyond its capacity it answers 503, and a client that hangs up frees its place', async () => {
  await untilActive(0);
  const streams = await Promise.all(
    [1, 2, 3].map(() => client.chat.completions.create({ ...request, max_tokens: null, stream: true })),
  );
  await expect(client.embeddings.create({ model: 'any', input: 'a' })).rejects.toMatchObject({ status: 503 });
  for (const stream of streams) for await (const _ of stream) break;
  await untilActive(0);
  expect((await client.chat.completions.create(request)).usage.completion_tokens).toBe(20);
  service.child.kill('SIGTERM');
  expect(await service).toMatchObject({ status: 0, stderr: '' });
});
