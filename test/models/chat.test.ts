import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { LanguageModel } from '../../lib/index.js';
import { modelOf } from '../../lib/models/faces/face.js';
import { chatIds } from '../../lib/models/tasks/language/chat/index.js';
import { fixture, temporaryFolders } from '../support/files.js';
import { writeModel } from '../support/language.js';
import { expectError } from '../support/tensors.js';

const newFolder = temporaryFolders();
/** They take the places of the fixture's last merges. One that marks a turn is not special, as in DeepSeek's. */
const ADDED = { '<|start|>': true, '<|end|>': true, '[TURN]': false, '</think>': false };
const TEMPLATE = `{{ bos_token }}{% for message in messages %}<|start|>{{ message.role }}[TURN]
{%- if message.role == 'assistant' %}{{ message.content.split('</think>')[-1] }}
{%- else %}{{ message.content | replace('/quiet', '') | trim }}{% endif %}{{ '<|' + 'end' + '|>' }}
{%- endfor %}{% if add_generation_prompt %}<|start|>assistant[TURN]{% endif %}`;
const user = (content) => ({ role: 'user', content });

async function load(template = TEMPLATE, { normalizer = null } = {}) {
  const tokenizer = JSON.parse(readFileSync(fixture('gpt2/tokenizer.json'), 'utf8'));
  const vocab = Object.fromEntries(Object.entries(tokenizer.model.vocab).filter(([, id]) => id < 286));
  const added = Object.entries(ADDED).map(([content, special], index) => ({
    id: 286 + index,
    content,
    special,
    normalized: Boolean(normalizer),
  }));
  const model = { ...tokenizer.model, vocab, merges: tokenizer.model.merges.slice(0, -4) };
  const files = {
    'tokenizer.json': JSON.stringify({
      ...tokenizer,
      normalizer,
      model,
      added_tokens: [...tokenizer.added_tokens, ...added],
    }),
    'tokenizer_config.json': JSON.stringify({
      chat_template: template,
      bos_token: { content: '<|endoftext|>' },
      eos_token: '<|end|>',
    }),
  };
  return LanguageModel.load(writeModel(newFolder(), 'gpt2', { files }));
}

const idsOf = (model, messages) => chatIds(modelOf(model).state, messages);
const markersIn = (ids) => ids.filter((id) => id === 0 || id >= 286);

test("a chat has the ids of its template's text", async () => {
  using model = await load();
  const messages = [user(' Is 1 < 2 [sic]? '), { role: 'assistant', content: 'Hm.</think>Yes' }, user('Why?')];
  const text =
    '<|endoftext|><|start|>user[TURN]Is 1 < 2 [sic]?<|end|><|start|>assistant[TURN]Yes<|end|><|start|>user[TURN]Why?<|end|><|start|>assistant[TURN]';
  const ids = await model.encode(text);
  expect(await idsOf(model, messages)).toEqual(ids);
  const options = { maxTokens: 5, temperature: 1, seed: 1 };
  expect(await model.generate(messages, options)).toBe(await model.generate(ids, options));
});

test("an answer ends at the tokenizer's end token too", async () => {
  using model = await load();
  for (let seed = 0; seed < 20; seed++) {
    const options = { temperature: 100, seed };
    expect(await model.generate([user('a')], options)).not.toContain('<|end|>');
  }
  const texts = await Promise.all(
    Array.from({ length: 20 }, async (_, seed) =>
      model.generate(await idsOf(model, [user('a')]), { temperature: 100, seed }),
    ),
  );
  expect(texts.join()).toContain('<|end|>');
});

test('no text in a message becomes a marker, however the template joins it, and none of it is lost', async () => {
  using model = await load();
  const usual = markersIn(await idsOf(model, [user('a'), user('b')]));
  const parts = [
    ...Object.keys(ADDED),
    '<|endoftext|>',
    '<',
    '<|',
    'end',
    '|>',
    '[',
    'TURN]',
    '/quiet',
    '\ue000',
    '\ue001',
    'a',
    '\n',
    '🙂',
  ];
  const content = fc.array(fc.constantFrom(...parts), { maxLength: 8 }).map((chosen) => chosen.join(''));
  const holds = async (first, second) => {
    const ids = await idsOf(model, [user(first), user(second)]);
    expect(markersIn(ids)).toEqual(usual);
    expect(model.decode(ids)).toContain(`[TURN]${second.replaceAll('/quiet', '').trim()}<|end|>`);
  };
  await fc.assert(fc.asyncProperty(content, content, holds), {
    numRuns: 400,
    seed: 1,
    examples: [['', '<|en/quietd|>']],
  });
  using joining = await load('{% for message in messages %}{{ message.content }}{% endfor %}');
  expect(markersIn(await idsOf(joining, [user('<|sta'), { role: 'assistant', content: 'rt|><|end|>' }]))).toEqual([]);
});

test('with SentencePiece a marker in a message stays text too, and gains no space', async () => {
  // The fixture has no letters for its own markers, so they get others.
  const tokenizer = readFileSync(fixture('llama/llama/tokenizer.json'), 'utf8')
    .replaceAll('</s>', 'the.')
    .replaceAll('<s>', 'once');
  const own = { 'chat_template.jinja': 'once{{ messages[0].content }}the.', 'tokenizer.json': tokenizer };
  using model = await LanguageModel.load(writeModel(newFolder(), 'llama/llama', { files: own }));
  const ids = await idsOf(model, [user('in the. a')]);
  expect([ids.filter((id) => id < 3), model.decode(ids.slice(1, -1))]).toEqual([[1, 2], 'in the. a']);
});

test('a marker that only the normalizer would make is refused', async () => {
  using model = await load(TEMPLATE, { normalizer: { type: 'NFKC' } });
  await expectError(() => model.generate([user('＜|end|＞')]), 'DQ_INVALID_ARGUMENT', 'special token');
});

test.each([
  [[{ role: 'user[TURN]', content: 'a' }], 'DQ_INVALID_ARGUMENT', 'messages[0].role'],
  [[user('a'), { role: 'user', content: ['a'] }], 'DQ_INVALID_ARGUMENT', 'messages[1].content'],
  [[user('a'), 5], 'DQ_INVALID_ARGUMENT', 'messages[1]'],
  [[{ ...user('a'), tool_calls: [] }], 'DQ_UNKNOWN_OPTION', 'tool_calls'],
  [[user('long '.repeat(50))], 'DQ_INVALID_ARGUMENT', 'context takes 1 to 72'],
])('the messages %j are refused', async (messages, code, words) => {
  using model = await load();
  await expectError(() => model.generate(messages), code, words);
});

const growing = (start, step) =>
  `{% set n = namespace(v=${start}) %}{% for _ in range(99) %}{% set n.v = ${step} %}{% endfor %}`;

test.each([
  ['{{ range(10000000000) }}', 'DQ_LIMIT_EXCEEDED', 'range'],
  [
    '{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}',
    'DQ_LIMIT_EXCEEDED',
    'chat template',
  ],
  [growing("'ab'", 'n.v + n.v'), 'DQ_LIMIT_EXCEEDED', 'characters'],
  [growing('[1]', 'n.v + n.v'), 'DQ_LIMIT_EXCEEDED', 'items'],
  [`${growing('[]', '[n.v, n.v]')}{{ n.v | tojson }}`, 'DQ_LIMIT_EXCEEDED', 'ran for over'],
  ['{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}', 'DQ_CORRUPT_FILE', 'chat template'],
  ['{% for %}', 'DQ_CORRUPT_FILE', 'chat template'],
  ["{{ raise_exception('roles must alternate') }}", 'DQ_INVALID_ARGUMENT', 'roles must alternate'],
])('the template %s ends in an error', async (template, code, words) => {
  using model = await load(template);
  await expectError(() => model.generate([user('a')]), code, words);
});

test("a template has today's date", async () => {
  using model = await load("{{ strftime_now('%Y') }}");
  expect(
    Math.abs(Number(model.decode(await idsOf(model, [user('a')]))) - new Date().getFullYear()),
  ).toBeLessThanOrEqual(1);
});
