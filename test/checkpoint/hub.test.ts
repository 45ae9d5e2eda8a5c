/** hf: names, against a stand-in hub and its storage on two loopback ports. */
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { createServer, request as forward } from 'node:http';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { hubSettings } from '../../lib/checkpoint/sources/hub/settings.js';
import { encode, temporaryFolders, tinyLlama, writeFiles } from '../support/files.js';
import { cliJson, ROOT } from '../support/processes.js';

const newFolder = temporaryFolders();
const COMMIT = 'c0ffee'.padEnd(40, '0');
const weights = encode(tinyLlama());
const sha256 = (content) => createHash('sha256').update(content).digest('hex');
const UNET = join(ROOT, 'models', 'fashion-unet');
const REPOS = {
  'acme/llama': { 'model.safetensors': weights, 'config.json': '{"a": 1}' },
  'acme/gated': { 'model.safetensors': weights },
  'acme/odd': { 'odd name.safetensors': weights },
  'acme/unet': Object.fromEntries(readdirSync(UNET).map((name) => [name, readFileSync(join(UNET, name))])),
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
let asked = [];

const storage = createServer((request, response) => {
  downloads.push({ authorization: request.headers.authorization });
  if (fault === 'flaky') {
    const start = Number(/\d+/.exec(request.headers.range ?? '0')[0]);
    const range = { 'content-range': `bytes ${start}-${weights.length - 1}/${weights.length}` };
    response.writeHead(206, { ...range, 'content-length': weights.length - start });
    downloads.at(-1).start = start;
    if (start + 30000 >= weights.length) return response.end(weights.subarray(start));
    // The rest never comes, so the client has to give up on this reply.
    return response.write(weights.subarray(start, start + 30000));
  }
  if (fault === 'damage') return response.end(Buffer.from(weights).fill(0, 2000, 2010));
  response.writeHead(200, { 'content-length': weights.length });
  if (fault === 'cut') return response.write(weights.subarray(0, 100), () => response.destroy());
  response.end(weights);
});

const hub = createServer((request, response) => {
  const reply = (status, headers = {}, body = '') => response.writeHead(status, headers).end(body);
  asked.push({ time: performance.now(), authorization: request.headers.authorization });
  if (fault === 'down') return request.destroy();
  if (fault === 'busy' && asked.length <= 2)
    return asked.length === 1 ? reply(429, { 'retry-after': '1' }) : reply(503);
  if (request.url.startsWith('/old/llama')) return reply(307, { location: request.url.replace('old', 'acme') });
  const [, api, repo, revision, name] = /^(\/api\/models)?\/(\w+\/\w+)\/\w+\/([^/]+)\/?(.*)$/.exec(
    decodeURIComponent(request.url),
  );
  const files = REPOS[repo];
  if (!files || (repo === 'acme/gated' && request.headers.authorization !== 'Bearer secret')) return reply(401);
  if (!['main', 'v1', COMMIT].includes(revision)) return reply(404, { 'x-error-code': 'RevisionNotFound' });
  if (api) return reply(200, {}, JSON.stringify({ siblings: Object.keys(files).map((rfilename) => ({ rfilename })) }));
  const content = files[name];
  if (content === undefined) return reply(404, { 'x-error-code': 'EntryNotFound', 'x-repo-commit': COMMIT });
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
  asked = [];
  fault = null;
  home = newFolder();
});

function run(args, extra = {}) {
  const unset = Object.fromEntries(
    Object.keys(process.env)
      .filter((key) => /^(HF_|HUGGING|TRANSFORMERS_)|_proxy$/i.test(key))
      .map((key) => [key, '']),
  );
  return cliJson(args, { env: { ...unset, HF_ENDPOINT: urlOf(hub), HF_HOME: home, ...extra } });
}
const quantize = (name, extra = {}) => run(['quantize', name, '-o', join(home, 'out')], extra);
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
    ['down', { TRANSFORMERS_OFFLINE: '1' }],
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

test('waits as long as the hub asks, and tries again', async () => {
  fault = 'busy';
  expect((await quantize('hf:acme/llama')).layers).toHaveLength(4);
  expect(asked[1].time - asked[0].time).toBeGreaterThan(990);
});

test('a download that stalls goes on where it stopped, in the same run or the next', async () => {
  fault = 'flaky';
  writeFiles(cached('.incomplete'), { [sha256(weights)]: weights.subarray(0, 100) });
  expect((await quantize('hf:acme/llama', { HF_HUB_DOWNLOAD_TIMEOUT: '1' })).layers).toHaveLength(4);
  expect(downloads.map(({ start }) => start)).toEqual([100, 30100]);
  expect(readdirSync(cached('.incomplete'))).toEqual([]);
});

test('a damaged part from an earlier run is dropped, and two runs may download at once', async () => {
  writeFiles(cached('.incomplete'), { [sha256(weights)]: Buffer.alloc(weights.length) });
  for (const { layers } of await Promise.all([quantize('hf:acme/llama'), quantize('hf:acme/llama')]))
    expect(layers).toHaveLength(4);
});

test('a cached model opens without its token, which can be held back', async () => {
  await quantize('hf:acme/gated', { HF_TOKEN: 'secret' });
  asked = [];
  expect(
    (await quantize('hf:acme/gated', { HF_TOKEN: 'secret', HF_HUB_DISABLE_IMPLICIT_TOKEN: '1' })).layers,
  ).toHaveLength(4);
  expect(new Set(asked.map(({ authorization }) => authorization))).toEqual(new Set([undefined]));
});

test('offline, a file that was not downloaded does not pass for one that does not exist', async () => {
  const sample = (extra) =>
    run(
      ['sample', 'hf:acme/unet', '--samples=1', '--steps=1', '--calibration-tokens=0', '-o', join(home, 'a.png')],
      extra,
    );
  await run(['inspect', 'hf:acme/unet']);
  expect((await sample({ HF_HUB_OFFLINE: '1' })).error.message).toContain(
    '"scheduler_config.json" is not in the cache',
  );
  const { quantized } = await sample({});
  expect((await sample({ HF_HUB_OFFLINE: '1' })).quantized.psnr).toBe(quantized.psnr);
});

test('a file in the cache is no output', async () => {
  await quantize('hf:acme/llama');
  expect((await run(['quantize', 'hf:acme/llama', '-o', cached('blobs', sha256(weights))])).error.code).toBe(
    'DQ_INVALID_ARGUMENT',
  );
});

test('requests go through the proxy, unless their host is exempt', async () => {
  const logins = [];
  const tunnels = [];
  const proxy = createServer((request, response) => {
    logins.push(request.headers['proxy-authorization']);
    const { method, headers } = request;
    forward(request.url, { method, headers, agent: false }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
    ).end();
  }).on('connect', (request, socket) => {
    tunnels.push([request.url, request.headers.authorization]);
    socket.end('HTTP/1.1 403 Forbidden\r\n\r\n');
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  const address = urlOf(proxy).replace('//', '//me:p%40ss@');
  try {
    expect(
      (await quantize('hf:acme/odd', { http_proxy: address, NO_PROXY: 'example.org, 127.0.0.1' })).layers,
    ).toHaveLength(4);
    expect(logins).toEqual([]);
    expect((await quantize('hf:acme/llama', { HTTP_PROXY: address })).layers).toHaveLength(4);
    expect(new Set(logins)).toEqual(new Set([`Basic ${btoa('me:p@ss')}`]));
    const secure = { HTTPS_PROXY: address, HF_ENDPOINT: urlOf(hub).replace('http', 'https'), HF_TOKEN: 'secret' };
    expect((await quantize('hf:acme/llama', secure)).layers).toHaveLength(4);
    expect(tunnels[0]).toEqual([`127.0.0.1:${hub.address().port}`, undefined]);
  } finally {
    await once(proxy.close(), 'close');
  }
});

test("the cache is where Hugging Face's clients put it", () => {
  const cacheFor = (env) => hubSettings({ HF_TOKEN: 'unused', ...env }).cache;
  expect(cacheFor({})).toBe(join(homedir(), '.cache', 'huggingface', 'hub'));
  expect(cacheFor({ XDG_CACHE_HOME: '/x' })).toBe(join('/x', 'huggingface', 'hub'));
  expect(cacheFor({ XDG_CACHE_HOME: '/x', HF_HOME: '~/h' })).toBe(join(homedir(), 'h', 'hub'));
  expect(cacheFor({ HF_HOME: '/h', HF_HUB_CACHE: '/c' })).toBe('/c');
});
