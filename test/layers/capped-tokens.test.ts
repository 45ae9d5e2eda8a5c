import { native } from '../../lib/core/native.js';
import { info, QLinear, Tensor } from '../../lib/index.js';
import { expectSameBits, normal } from '../support/tensors.js';

// The portable kernels never pair, and sums with one scale for a row and a token are exact on every instruction set.
async function onBothKernels(weight, options) {
  native().selectIsa('portable');
  const plain = await QLinear.quantize(weight, { method: 'rtn', activationBits: 8, ...options });
  native().selectIsa('');
  return [plain, await QLinear.quantize(weight, { method: 'rtn', activationBits: 8, ...options })];
}

const SHAPES = {
  Gaussian: (value) => value,
  'all at the largest level': Math.sign,
  'all at the least': () => -1,
  'around the cap': (value, channel) => Math.sign(value) * (channel === 0 ? 127 : 118 + (channel % 4)),
};

describe.each(Object.keys(SHAPES))(`8-bit tokens that are %s, on ${info().isa}`, (name) => {
  test.each([
    [9, 40, 128, {}],
    [14, 700, 131, { weightBits: 2 }],
    [141, 520, 200, { clip: true }],
  ])('%dx%dx%d with %j has the bits of the plain product', async (tokens, inputs, outputs, options) => {
    const layers = await onBothKernels(normal([outputs, inputs]), options);
    const values = normal([tokens, inputs], 2).data.map((value, index) => SHAPES[name](value, index % inputs));
    expectSameBits(...layers.map((layer) => layer.forwardSync(Tensor.from(values, [tokens, inputs]))));
  });
});

test('they are paired wherever 4-bit tokens are', async () => {
  const isPaired = async (activationBits) =>
    (await QLinear.quantize(normal([128, 64]), { method: 'rtn', activationBits })).describeKernel(9).includes('paired');
  expect(await isPaired(8)).toBe(await isPaired(4));
});

test('layers that share them need not all have small weights', async () => {
  const x = normal([20, 300], 2);
  const layers = [];
  for (const weightBits of [4, 3, 8])
    layers.push(await QLinear.quantize(normal([130, 300]), { method: 'rtn', weightBits, activationBits: 8 }));
  for (const sharing of [layers.slice(0, 2), layers]) {
    for (const [index, y] of QLinear.forwardSharedSync(sharing, x).entries())
      expectSameBits(y, layers[index].forwardSync(x));
  }
});
