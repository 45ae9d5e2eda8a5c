import { readFileSync } from 'node:fs';
import { Tokenizer as Backend } from '@huggingface/tokenizers';
import fc from 'fast-check';
import { Gpt2 } from '../../lib/index.js';
import { Tokenizer } from '../../lib/models/tasks/language/tokenizer.js';
import { fixture, temporaryFolders, writeFiles } from '../support/files.js';

const newFolder = temporaryFolders();
const read = (name) => readFileSync(fixture(name));
const WHOLE = { limit: Infinity, addsStart: false };

describe.each(['gpt2', 'llama/llama'])("%s's tokenizer", (name) => {
  const json = String(read(`${name}/tokenizer.json`));
  const tokenizer = new Tokenizer(json);

  test('gives a long text the tokens that it has in one piece', () => {
    const backend = new Backend(JSON.parse(json), {});
    const piece = fc.constantFrom('the', 'ing', ' ', '  ', '\n', '12', '漢字', '。', '😀', "'s", '<|endoftext|>');
    const property = fc.asyncProperty(fc.array(piece, { minLength: 1, maxLength: 30 }), async (pieces) => {
      const text = pieces.join('').repeat(Math.ceil(18000 / pieces.join('').length));
      expect(await tokenizer.encode(text, WHOLE)).toEqual(backend.encode(text, { add_special_tokens: false }).ids);
    });
    return fc.assert(property, { numRuns: 12 });
  });

  test('reads little more of a text without spaces than the limit needs, and can be stopped in it', async () => {
    const text = '漢字の文。'.repeat(200_000);
    const encode = jest.spyOn(Backend.prototype, 'encode');
    await tokenizer.encode(text, { ...WHOLE, limit: 16 });
    const lengths = encode.mock.calls.map(([part]) => part.length);
    encode.mockRestore();
    expect(lengths.length).toBeGreaterThan(0);
    expect(Math.max(...lengths)).toBeLessThan(20_000);
    await expect(tokenizer.encode(text, { ...WHOLE, signal: AbortSignal.timeout(1) })).rejects.toMatchObject({
      code: 'DQ_ABORTED',
    });
  });
});

describe('added tokens', () => {
  const definition = JSON.parse(String(read('gpt2/tokenizer.json')));
  const { vocab, merges } = definition.model;
  // The model has no spare rows, so the last word gives up its id.
  const [word, id] = Object.entries(vocab)
    .sort(([, a], [, b]) => b - a)
    .find(([each]) => each !== '<|endoftext|>');
  const older = {
    'vocab.json': JSON.stringify({ ...vocab, [word]: undefined }),
    'merges.txt': merges
      .filter((pair) => pair.join('') !== word)
      .map((pair) => pair.join(' '))
      .join('\n'),
  };
  const listed = JSON.stringify({ added_tokens_decoder: { [id]: { content: '<new>', lstrip: true } } });
  const stripping = JSON.stringify({ pad_token: { content: '<new>', lstrip: true } });

  test.each([
    ['added_tokens.json', { ...older, 'added_tokens.json': `{"<new>": ${id}}`, 'special_tokens_map.json': stripping }],
    ["the tokenizer's config", { ...older, 'tokenizer_config.json': listed, 'added_tokens.json': '{"<new>": 0}' }],
    [
      'that, beside a tokenizer.json',
      { 'tokenizer.json': JSON.stringify(definition), 'tokenizer_config.json': listed },
    ],
  ])('are read from %s', async (_, files) => {
    const model = { 'config.json': read('gpt2/config.json'), 'model.safetensors': read('gpt2/model.safetensors') };
    using loaded = await Gpt2.load(writeFiles(newFolder(), { ...model, ...files }));
    expect(await loaded.encode('a <new>b')).toEqual([vocab.a, id, vocab.b]);
    expect(loaded.decode([vocab.a, id])).toBe('a<new>');
  });
});
