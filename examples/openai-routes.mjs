// OpenAI's routes for chat completions and embeddings, as a Fastify plugin. service.mjs mounts it.
import { randomUUID } from 'node:crypto';
import { DqError } from 'dq-kernels';

/**
 * @typedef {object} Options
 * @property {{ name: string, model: import('dq-kernels').LanguageModel }} [chat]
 * @property {{ name: string, model: import('dq-kernels').Encoder }} [embeddings]
 * @property {(reply: import('fastify').FastifyReply) => AbortSignal} admit Its signal aborts when the client leaves.
 */

/** @param {object} schema */
const optional = (schema) => ({ anyOf: [schema, { type: 'null' }] });
/** @param {object} items */
const listOf = (items, maxItems = 2048) => ({ type: 'array', minItems: 1, maxItems, items });
/** @param {Record<string, object>} properties @param {string[]} required */
const exactly = (properties, required) => ({ type: 'object', properties, required, additionalProperties: false });
const TEXT = { type: 'string' };
const NUMBER = optional({ type: 'number' });
const TEXT_PART = exactly({ type: { const: 'text' }, text: TEXT }, ['type', 'text']);
const IDS = listOf({ type: 'integer' }, 1e5);

// A setting that is not implemented is refused, unless it has the value that changes nothing.
const CHAT = exactly(
  {
    model: TEXT,
    messages: listOf(
      exactly({ role: TEXT, content: { anyOf: [TEXT, listOf(TEXT_PART)] }, refusal: { type: 'null' }, name: TEXT }, [
        'role',
        'content',
      ]),
    ),
    max_tokens: NUMBER,
    max_completion_tokens: NUMBER,
    temperature: NUMBER,
    top_k: NUMBER,
    top_p: NUMBER,
    min_p: NUMBER,
    repetition_penalty: NUMBER,
    seed: optional({ type: 'integer' }),
    stop: { anyOf: [TEXT, { type: 'array', items: TEXT }, { type: 'null' }] },
    stream: optional({ type: 'boolean' }),
    stream_options: optional(exactly({ include_usage: { type: 'boolean' } }, [])),
    user: TEXT,
    n: { enum: [1, null] },
    frequency_penalty: { enum: [0, null] },
    presence_penalty: { enum: [0, null] },
    logprobs: { enum: [false, null] },
  },
  ['messages'],
);
const EMBEDDINGS = exactly(
  {
    model: TEXT,
    input: { anyOf: [TEXT, listOf(TEXT), IDS, listOf(IDS)] },
    encoding_format: { enum: ['float', 'base64'] },
    user: TEXT,
  },
  ['input'],
);

/** @type {Partial<Record<import('dq-kernels').ErrorCode, number>>} */
const STATUS = { DQ_INVALID_ARGUMENT: 400, DQ_LIMIT_EXCEEDED: 400, DQ_NOT_FOUND: 400, DQ_QUEUE_FULL: 503 };

/** @param {any} error */
function describeError(error) {
  const status = error instanceof DqError ? (STATUS[error.code] ?? 500) : (error.statusCode ?? 500);
  const type = status < 500 ? 'invalid_request_error' : 'server_error';
  return { status, body: { error: { message: error.message, type, param: null, code: error.code ?? null } } };
}

/** @param {any} body @returns {import('dq-kernels').GenerateOptions} */
function optionsOf(body) {
  return {
    maxTokens: body.max_completion_tokens ?? body.max_tokens ?? Infinity,
    temperature: body.temperature ?? 1,
    topK: body.top_k ?? undefined,
    topP: body.top_p ?? undefined,
    minP: body.min_p ?? undefined,
    repetitionPenalty: body.repetition_penalty ?? undefined,
    seed: typeof body.seed === 'number' ? body.seed >>> 0 : undefined,
    stop: body.stop ?? undefined,
  };
}

/** @param {import('dq-kernels').GenerationReport} report */
function usageOf({ promptTokens, cachedTokens, generatedTokens }) {
  return {
    prompt_tokens: promptTokens,
    completion_tokens: generatedTokens,
    total_tokens: promptTokens + generatedTokens,
    prompt_tokens_details: { cached_tokens: cachedTokens },
  };
}

/**
 * @param {NonNullable<Options['chat']>} chat
 * @param {any} body
 * @param {import('fastify').FastifyReply} reply
 * @param {AbortSignal} signal
 */
async function complete({ name, model }, body, reply, signal) {
  /** @type {{ role: string, content: string | { text: string }[] }[]} */
  const given = body.messages;
  const messages = given.map(({ role, content }) => ({
    role: role === 'developer' ? 'system' : role,
    content: typeof content === 'string' ? content : content.map(({ text }) => text).join('\n'),
  }));
  const report = /** @type {import('dq-kernels').GenerationReport} */ ({});
  /** @type {import('dq-kernels').GenerateOptions} */
  const options = { ...optionsOf(body), signal, onFinish: (own) => Object.assign(report, own) };
  const head = { id: `chatcmpl-${randomUUID()}`, created: Math.floor(Date.now() / 1000), model: name };
  if (!body.stream) {
    const message = { role: 'assistant', content: await model.generate(messages, options), refusal: null };
    const choices = [{ index: 0, message, logprobs: null, finish_reason: report.finishReason }];
    return { ...head, object: 'chat.completion', choices, usage: usageOf(report) };
  }

  const pieces = model.stream(messages, options);
  // Until the first piece, a failure can still have a status of its own.
  const first = await pieces.next();
  const { raw } = reply.hijack();
  raw.writeHead(200, { 'content-type': 'text/event-stream', 'cache-control': 'no-cache' });
  /** @param {object} value */
  const send = (value) => raw.write(`data: ${JSON.stringify(value)}\n\n`);
  const chunk = { ...head, object: 'chat.completion.chunk' };
  /** @param {object} delta @param {string | null} reason */
  const sendDelta = (delta, reason = null) => send({ ...chunk, choices: [{ index: 0, delta, finish_reason: reason }] });
  try {
    sendDelta({ role: 'assistant', content: first.value ?? '' });
    for await (const content of pieces) sendDelta({ content });
    sendDelta({}, report.finishReason);
    if (body.stream_options?.include_usage) send({ ...chunk, choices: [], usage: usageOf(report) });
  } catch (error) {
    send(describeError(error).body);
  }
  raw.end('data: [DONE]\n\n');
  return reply;
}

/** @param {NonNullable<Options['embeddings']>} embeddings @param {any} body @param {AbortSignal} signal */
async function embed({ name, model }, { input, encoding_format: format }, signal) {
  const texts = [];
  for (const text of typeof input === 'string' || typeof input[0] === 'number' ? [input] : input)
    texts.push(typeof text === 'string' ? await model.encode(text, { truncate: true, signal }) : text);
  const all = (await model.embed(texts, { signal })).data;
  const data = texts.map((_, index) => {
    const row = all.slice(index * model.width, (index + 1) * model.width);
    const embedding = format === 'base64' ? Buffer.from(row.buffer).toString('base64') : Array.from(row);
    return { object: 'embedding', index, embedding };
  });
  const tokens = texts.reduce((sum, ids) => sum + ids.length, 0);
  return { object: 'list', model: name, data, usage: { prompt_tokens: tokens, total_tokens: tokens } };
}

/** @param {import('fastify').FastifyInstance} app @param {Options} options */
export async function openAiRoutes(app, { chat, embeddings, admit }) {
  const bodyLimit = 1 << 20;
  app.setErrorHandler((error, request, reply) => {
    if (request.socket.destroyed) return reply.hijack();
    const { status, body } = describeError(error);
    if (status === 500) request.log.error(error);
    return (status === 503 ? reply.header('retry-after', 1) : reply).code(status).send(body);
  });
  app.get('/models', () => ({
    object: 'list',
    data: [chat, embeddings].flatMap((own) => (own ? { id: own.name, object: 'model', created: 0, owned_by: '' } : [])),
  }));
  if (chat)
    app.post('/chat/completions', { bodyLimit, schema: { body: CHAT } }, ({ body }, reply) =>
      complete(chat, body, reply, admit(reply)),
    );
  if (embeddings)
    app.post('/embeddings', { bodyLimit, schema: { body: EMBEDDINGS } }, ({ body }, reply) =>
      embed(embeddings, body, admit(reply)),
    );
}
