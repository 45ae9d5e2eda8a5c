import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { PNG } from 'pngjs';
import { Dit, Sampler } from '../../lib/index.js';
import { node } from '../support/processes.js';

let service = null;
let address = '';

beforeAll(async () => {
  service = node(['examples/service.mjs', '--port', '0', '--capacity', '3']);
  address = String(await Promise.race([once(service.child.stdout, 'data'), service.then(JSON.stringify)])).trim();
});
afterAll(() => service.child.kill('SIGKILL'));

function post(order, options = {}) {
  const body = typeof order === 'string' ? order : JSON.stringify(order);
  return fetch(`${address}/samples`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body,
    ...options,
  });
}

async function untilActive(count) {
  while ((await (await fetch(`${address}/health`)).json()).active !== count) await setTimeout(2);
}

async function greysOf(response) {
  expect([response.status, response.headers.get('content-type')]).toEqual([200, 'image/png']);
  return PNG.sync.read(Buffer.from(await response.arrayBuffer())).data.filter((_, index) => index % 4 === 0);
}

test('listens on loopback, and gives concurrent requests their own pictures', async () => {
  expect(address).toMatch(/^http:\/\/127\.0\.0\.1:\d+$/);
  const orders = [
    { label: 1, seed: 5, steps: 8, guidance: 2 },
    { label: 9, seed: 6, steps: 11, guidance: 1 },
    { label: 8, seed: 7, steps: 6, guidance: 3 },
  ];
  const pictures = await Promise.all(orders.map((order) => post(order).then(greysOf)));
  using model = await Dit.load();
  await model.quantize({ activationBits: 8, calibrationTokens: 0 });
  for (const [index, { label, seed, steps, guidance }] of orders.entries()) {
    const sampler = new Sampler({ config: model.schedulerConfig, steps, guidance });
    const { data } = await sampler.sample(model.denoiser([label]), { seed });
    const greys = Uint8ClampedArray.from(data, (value) => 127.5 * (value + 1));
    const meanError = greys.reduce((sum, grey, at) => sum + Math.abs(grey - pictures[index][at]), 0) / greys.length;
    // Batches differ in float rounding, which moves some 8-bit codes by one. Another seed or label is off by tens.
    expect(meanError).toBeLessThan(1);
  }
});

test.each([
  [{}, 400],
  [{ label: 10 }, 400],
  [{ label: '1' }, 400],
  [{ label: 1, steps: 51 }, 400],
  [{ label: 1, seed: -1 }, 400],
  [{ label: 1, size: 9 }, 400],
  ['{"label": 1', 400],
  [`{"label": 1${' '.repeat(1024)}}`, 413],
])('refuses bad request %#', async (order, status) => {
  expect((await post(order)).status).toBe(status);
});

test('answers 503 when it is full, and has room again once clients leave', async () => {
  const leaving = new AbortController();
  const slow = Array.from({ length: 3 }, () =>
    post({ label: 0, steps: 50 }, { signal: leaving.signal }).catch(({ name }) => name),
  );
  await untilActive(3);
  const refused = await post({ label: 0 });
  expect([refused.status, refused.headers.get('retry-after')]).toEqual([503, '1']);
  leaving.abort();
  expect(await Promise.all(slow)).toEqual(Array(3).fill('AbortError'));
  await untilActive(0);
  expect(await greysOf(await post({ label: 0, steps: 1 }))).toHaveLength(28 * 28);
});

test('finishes the requests in progress before it ends, and waits for no silent client', async () => {
  await once(connect(new URL(address).port, '127.0.0.1').resume(), 'connect');
  const pending = post({ label: 3, steps: 50 });
  await untilActive(1);
  service.child.kill('SIGTERM');
  expect(await greysOf(await pending)).toHaveLength(28 * 28);
  expect(await service).toEqual({ status: 0, signal: null, stdout: `${address}\n`, stderr: '' });
});
