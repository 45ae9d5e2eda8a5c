// Serves the bundled DiT over HTTP. Each pass of the model advances all requests that are in progress.
//   node examples/service.mjs --port 3000
//   curl -o boot.png -H 'content-type: application/json' -d '{"label": 9, "seed": 1}' localhost:3000/samples
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Batcher, Dit, Sampler } from 'dq-kernels';
import Fastify from 'fastify';
import { PNG } from 'pngjs';

const { values: flags } = parseArgs({
  options: {
    host: { type: 'string', default: '127.0.0.1' },
    port: { type: 'string', default: '3000' },
    capacity: { type: 'string', default: '32' },
  },
});
const capacity = Number(flags.capacity);

/** @type {Batcher<{ timestep: number, label: number }>} */
const batcher = new Batcher(
  (x, { tags, signal }) =>
    model.forward(
      x,
      tags.map(({ timestep }) => timestep),
      tags.map(({ label }) => label),
      { signal },
    ),
  { maxQueued: capacity },
);
const model = await Dit.load();
await model.quantize({ activationBits: 8, calibrationTokens: 0 });

/** @typedef {{ label: number, seed: number, steps: number, guidance: number }} Order */
const ORDER = {
  type: 'object',
  required: ['label'],
  additionalProperties: false,
  properties: {
    label: { type: 'integer', minimum: 0, maximum: model.classes - 1 },
    seed: { type: 'integer', minimum: 0, maximum: 2 ** 32 - 1, default: 0 },
    steps: { type: 'integer', minimum: 1, maximum: 50, default: 20 },
    guidance: { type: 'number', minimum: 1, maximum: 10, default: 2 },
  },
};

/**
 * @param {Order} order
 * @param {AbortSignal} signal
 */
async function draw({ label, seed, steps, guidance }, signal) {
  const { data } = await new Sampler({ config: model.schedulerConfig, steps, guidance }).sample(
    (x, { timestep, conditional }) =>
      batcher.forward(x, { tag: { timestep, label: conditional ? label : model.classes }, signal }),
    { shape: [1, ...model.sampleShape], seed, signal },
  );
  const [, height, width] = model.sampleShape;
  const picture = new PNG({ width, height });
  picture.data = Buffer.from(Uint8ClampedArray.from(data, (value) => 127.5 * (value + 1)).buffer);
  return PNG.sync.write(picture, { colorType: 0, inputColorType: 0, inputHasAlpha: false });
}

const app = Fastify({
  bodyLimit: 1024,
  requestTimeout: 10_000,
  logger: { level: 'error' },
  ajv: { customOptions: { coerceTypes: false, removeAdditional: false } },
});
let active = 0;

app.get('/health', () => ({ active, capacity, memoryBytes: process.memoryUsage.rss() }));

app.post('/samples', { schema: { body: ORDER } }, async (request, reply) => {
  // A request has one row in the queue at most, so one that is let in here is never turned away halfway.
  if (active >= capacity) return reply.code(503).header('retry-after', 1).send({ message: 'the service is full' });
  if (request.socket.destroyed) return reply.hijack();
  const abandoned = new AbortController();
  active++;
  reply.raw.once('close', () => {
    active--;
    abandoned.abort();
  });
  try {
    const png = await draw(/** @type {Order} */ (request.body), abandoned.signal);
    return reply.type('image/png').send(png);
  } catch (error) {
    if (abandoned.signal.aborted) return reply.hijack();
    throw error;
  }
});

// Requests in progress finish first. A second signal ends the process at once.
for (const name of ['SIGINT', 'SIGTERM']) {
  process.once(name, async () => {
    const closed = app.close();
    do await setTimeout(20);
    while (active > 0);
    // A client that connects and says nothing would hold the server open.
    app.server.closeAllConnections();
    await closed;
    model.dispose();
  });
}
console.log(await app.listen({ host: flags.host, port: Number(flags.port) }));
