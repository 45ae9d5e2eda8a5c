import { getEventListeners } from 'node:events';
import { stat } from 'node:fs/promises';
import { Batcher, QLinear, Tensor } from '../../lib/index.js';
import { expectError, expectSameBits, normal } from '../support/tensors.js';

const weight = normal([1024, 1024], 1);
const x = normal([300, 1024], 2);
let layer = null;
let expected = null;
beforeAll(async () => {
  layer = await QLinear.quantize(weight);
  expected = layer.forwardSync(x);
});

const copyOf = (tensor) => Tensor.from(tensor.toFloat32Array(), tensor.shape);
const transfer = ({ data: { buffer } }) => structuredClone(buffer, { transfer: [buffer] });
const ABORTED = { name: 'AbortError', code: 'DQ_ABORTED' };

describe('the event loop', () => {
  async function turnsDuring(work) {
    let turns = 0;
    const timer = setInterval(() => turns++, 1);
    await work().finally(() => clearInterval(timer));
    return turns;
  }

  test('keeps firing timers during forward and quantize', async () => {
    // Each takes tens of milliseconds even on many cores; a call that blocked would see no timer at all.
    const slow = await QLinear.quantize(Tensor.zeros([8192, 4096]), { activationBits: 16 });
    expect(await turnsDuring(() => slow.forward(Tensor.zeros([1024, 4096])))).toBeGreaterThan(2);
    expect(await turnsDuring(() => QLinear.quantize(Tensor.zeros([16384, 4096], 'f16')))).toBeGreaterThan(2);
  });

  test("keeps firing them during a batcher's first batch, and during a long one after brief ones", async () => {
    const batcher = new Batcher(await QLinear.quantize(Tensor.zeros([2048, 2048]), { activationBits: 16 }));
    const long = Tensor.zeros([4096, 2048]);
    expect(await turnsDuring(() => batcher.forward(long))).toBeGreaterThan(2);
    for (let call = 0; call < 5; call++) await batcher.forward(Tensor.zeros([1, 2048]));
    expect(await turnsDuring(() => batcher.forward(long))).toBeGreaterThan(2);
  });

  test('can still use files while many calls are queued', async () => {
    let finished = 0;
    const calls = Array.from({ length: 60 }, () => layer.forward(x).then(() => finished++));
    await stat(__filename);
    expect(finished).toBeLessThan(30);
    await Promise.all(calls);
  });
});

test('many calls at once, among synchronous ones, all give the same bits', async () => {
  const calls = Array.from({ length: 40 }, async (_, index) => {
    if (index % 10 === 0) return (await QLinear.quantize(weight)).forward(x);
    return index % 7 === 0 ? layer.forwardSync(x) : layer.forward(x);
  });
  for (const y of await Promise.all(calls)) expectSameBits(y, expected);
});

test('a borrowed call copies nothing before it returns, and gives the same bits', async () => {
  const input = Tensor.zeros([3000, 1024]);
  const out = Tensor.zeros([3000, 1024]);
  const call = layer.forward(input, { borrow: true, out });
  // A caller must not do this. It shows that the end of the input is read later.
  input.data.set(x.data, 2700 * 1024);
  await call;
  expect(out.data.subarray(2700 * 1024)).toEqual(expected.data);
  const spoiled = layer.forward(input, { borrow: true });
  transfer(input);
  await expectError(() => spoiled, 'DQ_DETACHED');
});

test('calls made before dispose still finish', async () => {
  const doomed = await QLinear.quantize(weight);
  const calls = Array.from({ length: 8 }, () => doomed.forward(x));
  doomed.dispose();
  for (const y of await Promise.all(calls)) expectSameBits(y, expected);
});

describe('buffers', () => {
  test.each([
    ['transferred', transfer],
    ['overwritten', (tensor) => tensor.data.fill(7)],
  ])('may be %s as soon as the call returns', async (_, spoil) => {
    const [input, gate, residual] = [copyOf(x), normal([1024], 3), normal([300, 1024], 4)];
    const [source, bias] = [copyOf(weight), Tensor.zeros([1024])];
    const gated = layer.forwardSync(x, { gate, residual });
    const calls = [layer.forward(input, { gate, residual }), QLinear.quantize(source, { bias })];
    for (const tensor of [input, gate, residual, source, bias]) spoil(tensor);
    expectSameBits(await calls[0], gated);
    expectSameBits((await calls[1]).forwardSync(x), expected);
  });

  test('an output transferred mid-call is an error, and its new owner sees no write', async () => {
    const out = Tensor.zeros([300, 1024]);
    const call = layer.forward(x, { out });
    const moved = new Float32Array(transfer(out));
    await expectError(() => call, 'DQ_DETACHED', 'out');
    expect(moved.some((value) => value !== 0)).toBe(false);
  });

  test('one transferred beforehand is an error', async () => {
    const input = copyOf(x);
    transfer(input);
    for (const use of [
      () => layer.forward(input),
      () => layer.forwardSync(input),
      () => QLinear.quantize(input),
      () => input.toFloat32Array(),
    ]) {
      await expectError(use, 'DQ_DETACHED', 'transferred');
    }
  });
});

describe('aborting', () => {
  test('beforehand rejects with the reason as the cause', async () => {
    const signal = AbortSignal.abort('enough');
    await expect(layer.forward(x, { signal })).rejects.toMatchObject({ ...ABORTED, cause: 'enough' });
    await expect(QLinear.quantize(weight, { signal })).rejects.toMatchObject(ABORTED);
    await expectError(() => layer.forwardSync(x, { signal }), 'DQ_ABORTED');
  });

  test('stops running and queued calls, leaves out untouched, and spares other calls', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    const out = Tensor.zeros([300, 1024]);
    const doomed = Array.from({ length: 20 }, () => layer.forward(x, { out, signal }));
    const spared = layer.forward(x);
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    controller.abort();
    await Promise.all(doomed.map((call) => expect(call).rejects.toMatchObject(ABORTED)));
    expect(out.data.some((value) => value !== 0)).toBe(false);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
    expectSameBits(await spared, expected);
  });

  test('stops a long quantize midway, as does an error in onProgress', async () => {
    const wide = Tensor.zeros([1, 4096]);
    const controller = new AbortController();
    const seen = [];
    const onProgress = (fraction) => {
      seen.push(fraction);
      controller.abort();
    };
    await expect(
      QLinear.quantize(wide, { rotation: 'haar', signal: controller.signal, onProgress }),
    ).rejects.toMatchObject(ABORTED);
    expect(Math.max(...seen)).toBeLessThan(0.5);

    const failure = new Error('from the callback');
    const throwing = () => {
      throw failure;
    };
    await expect(QLinear.quantize(wide, { rotation: 'haar', onProgress: throwing })).rejects.toBe(failure);
  });
});
