// Serves the bundled DiT over HTTP, and a chat model and an embedding model through OpenAI's routes if it is given those.
// Each pass of a model advances all of its requests that are in progress.
//   node examples/service.mjs --port 3000 --chat model.gguf --embeddings hf:sentence-transformers/all-MiniLM-L6-v2
//   curl -o boot.png -H 'content-type: application/json' -d '{"label": 9, "seed": 1}' localhost:3000/samples
import { basename } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Batcher, Dit, DqError, Encoder, LanguageModel, Sampler } from 'dq-kernels';
import Fastify from 'fastify';
import { PNG } from 'pngjs';
import { openAiRoutes } from './openai-routes.mjs';

const { values: flags } = parseArgs({
  options: {
    host: { type: 'string', default: '127.0.0.1' },
    port: { type: 'string', default: '3000' },
    capacity: { type: 'string', default: '32' },
    chat: { type: 'string' },
    embeddings: { type: 'string' },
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

/** @template Model @param {string | undefined} source @param {(source: string) => Promise<Model>} load */
const named = async (source, load) =>
  source === undefined ? undefined : { name: basename(source), model: await load(source) };
const chat = await named(flags.chat, (source) => LanguageModel.load(source, { maxQueued: capacity }));
const embeddings = await named(flags.embeddings, (source) => Encoder.load(source));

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

/** Counts a request in until its connection closes, which aborts the signal. @param {import('fastify').FastifyReply} reply */
function admit(reply) {
  // A request has one row in a queue at most, so one that is let in here is never turned away halfway.
  if (active >= capacity) throw new DqError('DQ_QUEUE_FULL', 'the service is full');
  if (reply.request.socket.destroyed) return AbortSignal.abort();
  const abandoned = new AbortController();
  active++;
  reply.raw.once('close', () => {
    active--;
    abandoned.abort();
  });
  return abandoned.signal;
}

app.post('/samples', { schema: { body: ORDER } }, async (request, reply) => {
  if (active >= capacity) return reply.code(503).header('retry-after', 1).send({ message: 'the service is full' });
  const signal = admit(reply);
  try {
    const png = await draw(/** @type {Order} */ (request.body), signal);
    return reply.type('image/png').send(png);
  } catch (error) {
    if (signal.aborted) return reply.hijack();
    throw error;
  }
});
app.register(openAiRoutes, { prefix: '/v1', chat, embeddings, admit });

// Requests in progress finish first. A second signal ends the process at once.
for (const name of ['SIGINT', 'SIGTERM']) {
  process.once(name, async () => {
    const closed = app.close();
    do await setTimeout(20);
    while (active > 0);
    // A client that connects and says nothing would hold the server open.
    app.server.closeAllConnections();
    await closed;
    for (const own of [model, chat?.model, embeddings?.model]) own?.dispose();
  });
}
console.log(await app.listen({ host: flags.host, port: Number(flags.port) }));
