/** One layer's part of AEC-SVQ's first stage. test/tuning/tune.test.ts has whole models. */
import { Buffers } from '../../lib/core/buffers.js';
import { floatsOf } from '../../lib/core/tensor.js';
import { Tensor } from '../../lib/index.js';
import { PackedLayer } from '../../lib/layers/packed-layer.js';
import { decodeWeights, LayerGradients } from '../../lib/tuning/autodiff/layer.js';
import { standInsFor, TransformTuner } from '../../lib/tuning/transforms.js';
import { normal } from '../support/tensors.js';
import { COLUMNS, describeLayer, dot, ROWS } from '../support/training.js';

const norm = (values) => Math.sqrt(dot(values, values));

// A transform cancels in an exact layer. So its gradients through the tokens and through the weights cancel too, up to
// the weights' rounding, which is a tenth at 4 bits. A wrong sign would leave 2, and a missing part 1.
test('only the rounding gives a transform a gradient', async () => {
  const weight = normal([ROWS, COLUMNS]);
  const description = await describeLayer(standInsFor({ method: 'aec-svq', weightBits: 2 }), weight);
  const gradients = new LayerGradients(description, new Buffers('cpu'), '');
  const tuner = new TransformTuner(description, gradients, { weight: async () => weight }, 1);
  await decodeWeights(await PackedLayer.pack(description), gradients.dense.weights);
  await tuner.round();
  const layer = await PackedLayer.pack(description);
  const backward = () =>
    gradients.add(layer, normal([50, COLUMNS], 3), normal([50, ROWS], 4), Tensor.zeros([50, COLUMNS]));

  await backward();
  const { smooth, kronecker_left: left, kronecker_right: right } = await gradients.finish();
  const factors = floatsOf(description.tensors.smooth);
  const throughTokens = [smooth.map((sum, channel) => sum * factors[channel]), left, right].map(norm);
  await backward();
  for (const [index, { data }] of (await tuner.differentiate()).entries()) {
    expect(norm(data) / throughTokens[index]).toBeGreaterThan(0.05);
    expect(norm(data) / throughTokens[index]).toBeLessThan(0.2);
  }
});
