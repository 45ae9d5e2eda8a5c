/** hf: names, against a stand-in hub and its storage on two loopback ports. */
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { hubSettings } from '../../lib/checkpoint/sources/hub/settings.js';
import { encode, temporaryFolders, tinyLlama, writeFiles } from '../support/files.js';
import { cliJson } from '../support/processes.js';

const newFolder = temporaryFolders();
const COMMIT = 'c0ffee'.padEnd(40, '0');
const weights = encode(tinyLlama());
const sha256 = (content) => createHash('sha256').update(content).digest('hex');
const REPOS = {
  'acme/llama': { 'model.safetensors': weights, 'config.json': '{"a": 1}' },
  'acme/gated': { 'model.safetensors': weights },
  'acme/odd': { 'odd name.safetensors': weights },
  'acme/pickled': { 'pytorch_model.bin': 'PK' },
  'acme/pipeline': {
    'model_index.json': '{}',
    'transformer/diffusion_pytorch_model.safetensors.index.json':
      '{"weight_map": {"model.norm.weight": "one.safetensors"}}',
    'transformer/one.safetensors': weights,
    'vae/diffusion_pytorch_model.safetensors': 'unwanted',
  },
};

let downloads = [];
let fault = null;

const storage = createServer((request, response) => {
  downloads.push({ authorization: request.headers.authorization });
  if (fault === 'damage') return response.end(Buffer.from(weights).fill(0, 2000, 2010));
  response.writeHead(200, { 'content-length': weights.length });
  if (fault === 'cut') return response.write(weights.subarray(0, 100), () => response.destroy());
  response.end(weights);
});

const hub = createServer((request, response) => {
  const reply = (status, headers = {}, body = '') => response.writeHead(status, headers).end(body);
  if (fault === 'down') return request.destroy();
  if (request.url.startsWith('/old/llama')) return reply(307, { location: request.url.replace('old', 'acme') });
  const [, api, repo, revision, name] = /^(\/api\/models)?\/(\w+\/\w+)\/\w+\/([^/]+)\/?(.*)$/.exec(
    decodeURIComponent(request.url),
  );
  const files = REPOS[repo];
  if (!files || (repo === 'acme/gated' && request.headers.authorization !== 'Bearer secret')) return reply(401);
  if (!['main', 'v1', COMMIT].includes(revision)) return reply(404, { 'x-error-code': 'RevisionNotFound' });
  if (api) return reply(200, {}, JSON.stringify({ siblings: Object.keys(files).map((rfilename) => ({ rfilename })) }));
  const content = files[name];
  if (content === undefined) return reply(404, { 'x-error-code': 'EntryNotFound' });
  const headers = { 'x-repo-commit': fault === 'escape' ? '../..' : COMMIT };
  if (content !== weights)
    return reply(
      200,
      { ...headers, etag: `W/"${sha256(content).slice(0, 40)}"`, 'content-length': content.length },
      content,
    );
  reply(302, {
    ...headers,
    'x-linked-etag': `"${sha256(content)}"`,
    'x-linked-size': content.length,
    location: urlOf(storage),
  });
});

const urlOf = (server) => `http://127.0.0.1:${server.address().port}/`;
beforeAll(() => Promise.all([hub, storage].map((server) => once(server.listen(0, '127.0.0.1'), 'listening'))));
afterAll(() => Promise.all([hub, storage].map((server) => once(server.close(), 'close'))));

let home = '';
beforeEach(() => {
  downloads = [];
  fault = null;
  home = newFolder();
});

function quantize(name, extra = {}) {
  const unset = Object.fromEntries(
    Object.keys(process.env)
      .filter((key) => /^(HF_|HUGGING)/.test(key))
      .map((key) => [key, '']),
  );
  return cliJson(['quantize', name, '-o', join(home, 'out')], {
    env: { ...unset, HF_ENDPOINT: urlOf(hub), HF_HOME: home, ...extra },
  });
}
const cached = (...parts) => join(home, 'hub', 'models--acme--llama', ...parts);

test('downloads once, into the standard cache, and then works offline or with the hub down', async () => {
  expect((await quantize('hf:acme/llama')).layers).toHaveLength(4);
  expect(readFileSync(cached('refs', 'main'), 'utf8')).toBe(COMMIT);
  expect(readlinkSync(cached('snapshots', COMMIT, 'model.safetensors'))).toBe(
    join('..', '..', 'blobs', sha256(weights)),
  );
  const first = readFileSync(join(home, 'out'));
  for (const [state, env] of [
    [null, {}],
    ['down', {}],
    ['down', { HF_HUB_OFFLINE: '1' }],
  ]) {
    fault = state;
    expect((await quantize('hf:acme/llama', env)).layers).toHaveLength(4);
    expect(readFileSync(join(home, 'out')).equals(first)).toBe(true);
  }
  expect(downloads).toHaveLength(1);
});

test.each([
  'hf:acme/llama@v1',
  `hf:acme/llama@${COMMIT}`,
  'hf:old/llama',
  'hf:acme/odd',
  'hf:acme/odd/odd name.safetensors',
  'hf:acme/pipeline/transformer',
])('%s resolves', async (name) => expect((await quantize(name)).layers).toHaveLength(4));

test("only a pipeline's transformer is downloaded", async () => {
  expect((await quantize('hf:acme/pipeline')).layers).toHaveLength(4);
  expect(readdirSync(join(home, 'hub', 'models--acme--pipeline', 'snapshots', COMMIT))).toEqual([
    'model_index.json',
    'transformer',
  ]);
});

test('the token, from the environment or its file, goes to the hub and not to its storage', async () => {
  expect((await quantize('hf:acme/gated')).error).toEqual({
    code: 'DQ_NOT_FOUND',
    message: expect.stringContaining('HF_TOKEN'),
  });
  expect((await quantize('hf:acme/gated', { HF_TOKEN: 'secret' })).layers).toHaveLength(4);
  writeFiles(home, { token: 'secret\n' });
  expect((await quantize('hf:acme/gated')).layers).toHaveLength(4);
  expect(downloads).toEqual([{ authorization: undefined }]);
});

test.each([
  ['hf:acme/none', {}, 'DQ_NOT_FOUND', 'acme/none'],
  ['hf:acme/llama@v2', {}, 'DQ_NOT_FOUND', '"v2"'],
  ['hf:acme/pickled', {}, 'DQ_WRONG_FORMAT', 'pickle'],
  ['hf:llama', {}, 'DQ_INVALID_ARGUMENT', 'hf:owner/name'],
  ['hf:acme/llama@../x', {}, 'DQ_INVALID_ARGUMENT', 'hf:owner/name'],
  ['hf:acme/llama', { HF_HUB_OFFLINE: 'true' }, 'DQ_DOWNLOAD_FAILED', 'HF_HUB_OFFLINE'],
  ['hf:acme/llama', { HF_ENDPOINT: 'hub' }, 'DQ_INVALID_ENVIRONMENT', 'HF_ENDPOINT'],
])('%s with %j is refused', async (name, env, code, words) => {
  expect((await quantize(name, env)).error).toEqual({ code, message: expect.stringContaining(words) });
});

test.each(['down', 'cut', 'damage', 'escape'])(
  'a download that fails (%s) caches none of the weights',
  async (kind) => {
    fault = kind;
    expect((await quantize('hf:acme/llama')).error.code).toBe('DQ_DOWNLOAD_FAILED');
    // The config comes first, and may be whole.
    for (const blob of existsSync(cached('blobs')) ? readdirSync(cached('blobs')) : [])
      expect(() => JSON.parse(readFileSync(join(cached('blobs'), blob), 'utf8'))).not.toThrow();
  },
);

test("the cache is where Hugging Face's clients put it", () => {
  const cacheFor = (env) => hubSettings({ HF_TOKEN: 'unused', ...env }).cache;
  expect(cacheFor({})).toBe(join(homedir(), '.cache', 'huggingface', 'hub'));
  expect(cacheFor({ XDG_CACHE_HOME: '/x' })).toBe(join('/x', 'huggingface', 'hub'));
  expect(cacheFor({ XDG_CACHE_HOME: '/x', HF_HOME: '~/h' })).toBe(join(homedir(), 'h', 'hub'));
  expect(cacheFor({ HF_HOME: '/h', HF_HUB_CACHE: '/c' })).toBe('/c');
});
