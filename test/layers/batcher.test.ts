import { getEventListeners } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { Batcher, QLinear, Tensor } from '../../lib/index.js';
import { describeOnGpus } from '../support/gpus.js';
import { expectError, expectSameBits, normal } from '../support/tensors.js';

const column = (...values) => Tensor.from(values, [values.length, 1]);

/** A batch function that returns its input once a test lets it. */
function held(options = {}) {
  const batches = [];
  const run = (x, batch) =>
    new Promise((resolve, reject) => batches.push({ rows: [...x.data], ...batch, finish: () => resolve(x), reject }));
  return { batches, batcher: new Batcher(run, options) };
}

async function turn() {
  await setImmediate();
  await setImmediate();
}

let layer = null;
beforeAll(async () => {
  layer = await QLinear.quantize(normal([70, 128]), { bias: normal([70]) });
});

test('gives each caller the bits of a call of its own, whatever their shapes, dtypes and timing', () => {
  const call = fc.tuple(fc.array(fc.nat(4), { maxLength: 2 }), fc.constantFrom('f32', 'bf16'), fc.nat(2));
  const property = fc.asyncProperty(
    fc.array(call, { maxLength: 20 }),
    fc.integer({ min: 1, max: 30 }),
    async (calls, maxBatch) => {
      const batcher = new Batcher(layer, { maxBatch });
      await Promise.all(
        calls.map(async ([leading, dtype, turns], seed) => {
          for (let waited = 0; waited < turns; waited++) await setImmediate();
          const x = normal([...leading, 128], seed, dtype);
          const [expected, pending] = [layer.forwardSync(x), batcher.forward(x)];
          x.data.fill(0);
          const y = await pending;
          expectSameBits(y, expected);
          expect(y.data.buffer.byteLength).toBe(y.data.byteLength);
        }),
      );
      expect(batcher.queued).toBe(0);
    },
  );
  return fc.assert(property, { seed: 1, numRuns: 40 });
});

test('keeps callers that come straight back in one batch', async () => {
  const sizes = [];
  const batcher = new Batcher((x) => {
    sizes.push(x.shape[0]);
    return layer.forward(x);
  });
  const caller = async () => {
    for (let round = 0; round < 3; round++) await batcher.forward(normal([1, 128]));
  };
  await Promise.all(Array.from({ length: 32 }, caller));
  expect(sizes).toEqual([32, 32, 32]);
});

test('runs one batch at a time, in order, up to maxBatch, with a tag for each row', async () => {
  const { batches, batcher } = held({ maxBatch: 3 });
  const results = [column(1, 2), column(3), column(4), column(5, 6, 7, 8), column(9)].map((x, tag) =>
    batcher.forward(x, { tag }),
  );
  for (let done = 0; done < 4; done++) {
    await turn();
    expect(batches).toHaveLength(done + 1);
    batches[done].finish();
  }
  expect(batches.map(({ tags }) => tags)).toEqual([[0, 0, 1], [2], [3, 3, 3, 3], [4]]);
  expect((await Promise.all(results)).map(({ data }) => [...data])).toEqual([[1, 2], [3], [4], [5, 6, 7, 8], [9]]);
});

test('refuses calls while its queue is full, and a cancelled call makes room', async () => {
  const { batches, batcher } = held({ maxQueued: 2 });
  const controller = new AbortController();
  const cancelled = batcher.forward(column(1), { signal: controller.signal });
  const kept = batcher.forward(column(2));
  const refused = [batcher.forward(column(3)), batcher.forward(column())];
  controller.abort('why');
  const late = batcher.forward(column(4));
  for (const call of refused) await expectError(() => call, 'DQ_QUEUE_FULL', 'maxQueued is 2');
  await expect(cancelled).rejects.toMatchObject({ code: 'DQ_ABORTED', name: 'AbortError', cause: 'why' });
  await expectError(() => batcher.forward(column(1, 2, 3)), 'DQ_LIMIT_EXCEEDED');
  await turn();
  expect(batches.map(({ rows }) => rows)).toEqual([[2, 4]]);
  batches[0].finish();
  expect([...(await kept).data, ...(await late).data]).toEqual([2, 4]);
});

test('rejects a running call as soon as it is cancelled, and aborts the batch with the last', async () => {
  const { batches, batcher } = held();
  const controllers = [new AbortController(), new AbortController()];
  const calls = controllers.map(({ signal }) => batcher.forward(column(1), { signal }));
  await turn();
  for (const [index, controller] of controllers.entries()) {
    expect(batches[0].signal.aborted).toBe(false);
    controller.abort();
    await expectError(() => calls[index], 'DQ_ABORTED');
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  }
  expect(batches[0].signal.aborted).toBe(true);
  await expectError(() => batcher.forward(column(1), { signal: controllers[0].signal }), 'DQ_ABORTED');
});

test('fails only the calls of a batch that fails', async () => {
  const { batches, batcher } = held();
  const failing = batcher.forward(column(1));
  await turn();
  const next = batcher.forward(column(2));
  batches[0].reject(new Error('broken'));
  await expect(failing).rejects.toThrow('broken');
  await turn();
  batches[1].finish();
  expect([...(await next).data]).toEqual([2]);
});

test('refuses bad input without harm to the other callers', async () => {
  const batcher = new Batcher(layer);
  const x = normal([128]);
  const [good, notANumber] = [batcher.forward(x), batcher.forward(Tensor.from(Array(128).fill(Number.NaN)))];
  await expectError(() => batcher.forward(normal([2, 127])), 'DQ_SHAPE_MISMATCH', '[..., 128]');
  await expectError(() => batcher.forward([1]), 'DQ_INVALID_ARGUMENT');
  await expectError(() => batcher.forward(x, { tag: 1 }), 'DQ_UNKNOWN_OPTION');
  expectSameBits(await good, layer.forwardSync(x));
  expect((await notANumber).data[0]).toBeNaN();
  await expectError(() => new Batcher({}), 'DQ_INVALID_ARGUMENT');
  await expectError(() => new Batcher(layer, { maxBatch: 0 }), 'DQ_INVALID_ARGUMENT', 'maxBatch');
  await expectError(
    () => new Batcher(() => column(1, 2)).forward(column(1)),
    'DQ_SHAPE_MISMATCH',
    'must return 1 rows',
  );
  await expectError(() => new Batcher(() => {}).forward(column(1)), 'DQ_INVALID_ARGUMENT', 'result');
  const disposed = await QLinear.quantize(normal([2, 128]));
  disposed.dispose();
  await expectError(() => new Batcher(disposed).forward(x), 'DQ_DISPOSED');
});

describeOnGpus('for a layer on a GPU', () => {
  test('takes and returns tensors on the CPU', async () => {
    const onGpu = await layer.to('cuda');
    const batcher = new Batcher(onGpu);
    const inputs = [normal([128], 1), normal([2, 128], 2)];
    const results = await Promise.all(inputs.map((x) => batcher.forward(x)));
    for (const [index, x] of inputs.entries())
      expectSameBits(results[index], await onGpu.forwardSync(await x.to('cuda')).to('cpu'));
  });
});
