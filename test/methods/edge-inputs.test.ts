/** What the manual promises of every method, on inputs that are easy to get wrong. */
import { ops, QLinear, Tensor } from '../../lib/index.js';
import { describeOnGpus } from '../support/gpus.js';
import { errorOf, normal } from '../support/tensors.js';

const METHODS = 'orbitquant rtn gptq svdquant permuquant robuq tca-dit dilatequant aqlm vptq liftuq glvq aec-svq'.split(
  ' ',
);
const QUICK = { 'tca-dit': { transformIterations: 10 } };
const changed = (tensor, change) => Tensor.from(tensor.data.map(change), tensor.shape);

describe.each(METHODS)('%s', (method) => {
  const weight = normal([128, 128]);
  const calibration = normal([512, 128], 2);
  const quantize = (own, options) => QLinear.quantize(own, { method, calibration, ...QUICK[method], ...options });

  test('is as good on channels that were dead in calibration', async () => {
    const x = normal([16, 128], 3);
    const partlyDead = changed(calibration, (value, index) => (index % 128 < 8 ? 0 : value));
    const usual = errorOf(await quantize(weight), x, weight);
    expect(errorOf(await quantize(weight, { calibration: partlyDead }), x, weight)).toBeLessThan(1.25 * usual);
  });

  test.each(['vptq', 'glvq'].includes(method) ? [{}, { normalize: false }] : [{}])(
    'gives zero rows the bias, with %j',
    async (options) => {
      const bias = normal([128], 4);
      const layer = await quantize(
        changed(weight, (value, index) => ((index >> 7) % 4 === 1 ? 0 : value)),
        { bias, ...options },
      );
      const ofZeroRows = (values) => values.filter((_, row) => row % 4 === 1);
      expect(ofZeroRows(layer.forwardSync(normal([128], 5)).data)).toEqual(ofZeroRows(bias.data));
    },
  );
});

test.each([
  { method: 'dilatequant', activationBits: 16 },
  { method: 'dilatequant', weightBits: 1.58 },
  { method: 'tca-dit', weightBits: 1.58 },
])('%j needs no other option', async (options) => {
  const layer = await QLinear.quantize(normal([16, 64]), {
    ...options,
    ...QUICK[options.method],
    calibration: normal([128, 64], 2),
  });
  expect(layer).toMatchObject(options);
});

function testConstantTokens(device) {
  test.each([1000.1, 60001.3, 1.1])('the layer norm of a token that is all %d is 0', async (value) => {
    const layer = await QLinear.quantize(normal([4, 1536]), { method: 'rtn', weightBits: 8, activationBits: 16 });
    const x = await Tensor.from(new Float32Array(1536).fill(value), [1, 1536]).to(device);
    const fused = await (await layer.to(device)).forward(x, { norm: { epsilon: 1e-12 } });
    for (const result of [fused, await ops.layerNorm(x, { epsilon: 1e-12 })])
      expect((await result.to('cpu')).data.every((each) => each === 0)).toBe(true);
  });
}

testConstantTokens('cpu');
describeOnGpus('on a GPU', () => testConstantTokens('cuda'));
