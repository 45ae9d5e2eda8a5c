import { Buffers } from '../../lib/core/buffers.js';
import { native } from '../../lib/core/native.js';
import { floatsOf, snapshot } from '../../lib/core/tensor.js';
import { info, Tensor } from '../../lib/index.js';
import { FloatLayer } from '../../lib/layers/float-layer.js';
import { PackedLayer } from '../../lib/layers/packed-layer.js';
import { GPT2 } from '../../lib/models/architectures/gpt2.js';
import { LayoutBuilder } from '../../lib/models/layout.js';
import { readArchitecture } from '../../lib/models/load.js';
import { Pass } from '../../lib/models/pass.js';
import { forwardPrivately } from '../../lib/ops/linear/forward-options.js';
import { checkWindow } from '../../lib/ops/linear/window.js';
import { ropeAxis, ropeTable } from '../../lib/ops/rope.js';
import { eagerOps } from '../../lib/ops/table.js';
import { measureLoss, run } from '../../lib/optim/kernels.js';
import { Optimizer } from '../../lib/optim/optimizer.js';
import { continuousRoles, frozenBackward, LayerGradients } from '../../lib/tuning/autodiff/layer.js';
import { Tape } from '../../lib/tuning/autodiff/tape.js';
import { asTensor, decode, fixture } from '../support/files.js';
import { normal, product, relativeError } from '../support/tensors.js';
import { COLUMNS, denseWeights, describeLayer, dot, expectGradient, FORMATS, ROWS } from '../support/training.js';

const frozenTape = () =>
  new Tape((layer, _, gradient, inputGradient) => frozenBackward(layer, gradient, inputGradient));

/** `pass` runs on the tape once, and then on the inference kernels for the differences. */
async function expectOp(inputs, pass) {
  const tape = frozenTape();
  const copies = () => Object.fromEntries(Object.entries(inputs).map(([name, tensor]) => [name, snapshot(tensor)]));
  const taped = copies();
  const out = await pass(tape, taped);
  expect(relativeError(out.data, (await pass(eagerOps(), copies())).data)).toBeLessThan(2 ** -20);
  const slope = normal(out.shape, 99).data;
  tape.gradientOf(out).data.set(slope);
  await tape.backward();
  for (const [name, { data }] of Object.entries(inputs))
    await expectGradient(name, data, tape.gradientOf(taped[name]).data, async () =>
      dot(slope, (await pass(eagerOps(), copies())).data),
    );
}

async function forward(ops, layer, input, { norm, modulation, ...output }) {
  await ops.linear({ targets: [{ layer, ...output }], input, options: { norm, modulation } });
  return output.out;
}

const normals = (shapes) =>
  Object.fromEntries(Object.entries(shapes).map(([name, shape], seed) => [name, normal(shape, seed + 10)]));

describe.each(info().supportedIsas)('on %s, finite differences confirm', (isa) => {
  beforeAll(() => native().selectIsa(isa));
  afterAll(() => native().selectIsa(''));

  test.each([
    ['layer', 'gelu'],
    ['rms', 'gelu-tanh'],
    ['layer', 'silu'],
    ['rms', 'none'],
  ])('a layer with a %s norm, modulation, %s, a gate and a residual', async (kind, activation) => {
    const layer = await FloatLayer.pack(
      Tensor.from(
        normal([19, 21]).data.map((value) => value / 6),
        [19, 21],
      ),
      normal([19]),
    );
    const shapes = {
      x: [2, 3, 21],
      weight: [21],
      bias: [21],
      scale: [2, 1, 21],
      shift: [21],
      gate: [2, 1, 19],
      residual: [2, 3, 19],
    };
    await expectOp(normals(shapes), (ops, { x, weight, bias, scale, shift, gate, residual }) =>
      forward(ops, layer, x, {
        norm: { kind, weight, bias },
        modulation: { scale, shift },
        activation,
        gate,
        residual,
        out: Tensor.zeros([2, 3, 19]),
      }),
    );
  });

  test('code that writes in place and reuses its buffers', async () => {
    const layer = await FloatLayer.pack(
      Tensor.from(
        normal([9, 9]).data.map((value) => value / 3),
        [9, 9],
      ),
      undefined,
    );
    await expectOp(normals({ stream: [4, 9], gate: [9] }), async (ops, { stream, gate }) => {
      const buffer = Tensor.zeros([4, 9]);
      for (let round = 0; round < 2; round++) {
        await forward(ops, layer, stream, { out: buffer });
        await ops.elementwise({ input: buffer, activation: 'silu', out: buffer });
        await forward(ops, layer, buffer, { out: buffer, activation: 'gelu' });
        await forward(ops, layer, buffer, { gate, residual: stream, out: stream });
      }
      return stream;
    });
  });

  test.each(['added', 'modulated'])('a group norm, with its time terms %s, on joined rows', (kind) => {
    const own = kind === 'added' ? { added: [2, 12] } : { scale: [2, 12], shift: [2, 12] };
    return expectOp(
      normals({ x: [2, 7, 10, 5], skip: [2, 7, 10, 7], weight: [12], bias: [12], ...own }),
      async (ops, { x, skip, ...rest }) => {
        const [input, out] = [0, 1].map(() => Tensor.zeros([2, 7, 10, 12]));
        await ops.joinRows({ parts: [x, skip], out: input });
        await ops.groupNorm({ input, groups: 3, epsilon: 1e-3, activation: 'silu', ...rest, out });
        return out;
      },
    );
  });

  test('a convolution', async () => {
    const layer = await FloatLayer.pack(
      normal([4, 18]),
      normal([4]),
      undefined,
      checkWindow([3, 2], { stride: [2, 1], dilation: [1, 2], padding: [1, 0, 2, 1] }),
    );
    await expectOp(normals({ x: [2, 6, 5, 3] }), (ops, { x }) =>
      forward(ops, layer, x, { out: Tensor.zeros([2, 3, 6, 4]) }),
    );
  });

  test('causal attention on the columns of one tensor', () =>
    expectOp(normals({ qkv: [1, 70, 60] }), async (ops, { qkv }) => {
      const out = Tensor.zeros([1, 70, 20]);
      const [queries, keys, values] = [0, 20, 40].map((first) => ({ of: qkv, first, count: 20 }));
      await ops.attention({ queries, keys, values, headWidth: 10, scale: 0.4, causal: true, out });
      return out;
    }));

  test.each([
    ['no mask', 51, {}],
    ['grouped queries in a window', 17, { causal: true, window: 9 }],
    [
      'a bias and padding',
      17,
      {
        bias: normal([1, 3, 53, 60]),
        keyMask: Tensor.from(
          normal([120]).data.map((value) => (value > 1 ? -Infinity : 0)),
          [2, 60],
        ),
      },
    ],
  ])('attention with %s', (_, width, settings) =>
    expectOp(normals({ queries: [2, 53, 51], keys: [2, 60, width], values: [2, 60, width] }), async (ops, operands) => {
      const out = Tensor.zeros([2, 53, 51]);
      await ops.attention({ ...operands, ...settings, headWidth: 17, out });
      return out;
    }),
  );

  test.each([false, true])(
    'a norm for each head, RoPE and a gate, all in place, with interleaved %s',
    async (interleaved) => {
      const table = await ropeTable(
        [ropeAxis(6, 50, { type: 'yarn', factor: 4, originalContextLength: 8 })],
        [0, 1, 2, 3, 4],
      );
      await expectOp(
        normals({ x: [2, 5, 24], weight: [8], factor: [2, 5, 24] }),
        async (ops, { x, weight, factor }) => {
          const heads = Tensor.from(x.data, [30, 8]);
          await ops.rowNorm({ input: heads, norm: { kind: 'rms', weight }, out: heads });
          await ops.rope({ values: x, headWidth: 8, table, interleaved });
          await ops.elementwise({ input: x, activation: 'silu', factor, out: x });
          return x;
        },
      );
    },
  );

  test('a rearrangement that repeats and transposes', () =>
    expectOp(normals({ source: [3, 5] }), async (ops, { source }) => {
      const out = Tensor.zeros([2, 4, 3]);
      await ops.rearrange({
        source,
        axes: [
          [2, 0],
          [4, 1],
          [3, 5],
        ],
        out,
      });
      return out;
    }));

  test.each(['divergence', 'squares', 'relative squares'])('the loss of %s', async (kind) => {
    const [actual, expected, gradient] = [normal([3, 70], 1), normal([3, 70], 2), Tensor.zeros([3, 70])];
    const rows = [0, 1, 2].map((row) =>
      [actual, expected].map(({ data }) => [...data.subarray(70 * row, 70 * row + 70)]),
    );
    const logSoftmax = (row) =>
      row.map((value) => value - Math.log(row.reduce((sum, each) => sum + Math.exp(each), 0)));
    const terms = rows.map(([ours, theirs]) => {
      const gap = ours.map((value, index) => value - theirs[index]);
      if (kind !== 'divergence') return dot(gap, gap) / (kind === 'squares' ? 70 : dot(theirs, theirs));
      const [p, q] = [logSoftmax(theirs), logSoftmax(ours)];
      return dot(
        p.map(Math.exp),
        p.map((value, index) => value - q[index]),
      );
    });
    expect(await measureLoss(kind, actual, expected, 3, gradient)).toBeCloseTo(terms[0] + terms[1] + terms[2], 5);
    await expectGradient(kind, actual.data, gradient.data, () => measureLoss(kind, actual, expected, 3));
  });
});

describe('a quantized layer', () => {
  const [x, slope] = [normal([2, 5, COLUMNS], 3), normal([2, 5, ROWS], 4)];

  test.each(Object.keys(FORMATS))('with %s has the gradients that finite differences give', async (format) => {
    const stored = await describeLayer(FORMATS[format]);
    // Sixteen bits would be too coarse for the differences, and nibbles are.
    const roles = continuousRoles(stored).filter((role) => stored.tensors[role].dtype !== 'u8');
    const widened = roles.map((role) => [
      role,
      Tensor.from(floatsOf(stored.tensors[role]), stored.tensors[role].shape),
    ]);
    const description = {
      attributes: stored.attributes,
      tensors: { ...stored.tensors, ...Object.fromEntries(widened) },
    };
    const loss = async () => dot(slope.data, (await forwardPrivately(await PackedLayer.pack(description), x, {})).data);

    const gradients = new LayerGradients(description, new Buffers('cpu'), '');
    const [layer, inputGradient] = [await PackedLayer.pack(description), Tensor.zeros(x.shape)];
    const half = Tensor.from(
      slope.data.map((value) => value / 2),
      slope.shape,
    );
    for (let call = 0; call < 2; call++) await gradients.add(layer, x, half, inputGradient);
    const sums = await gradients.finish();
    await expectGradient('x', x.data, inputGradient.data, loss);
    expect(roles).toContain('bias');
    for (const role of roles) await expectGradient(role, description.tensors[role].data, sums[role], loss);
  });

  test.each([
    { method: 'rtn', activationBits: 4 },
    { method: 'rtn', activationBits: 8, groupSize: 48, symmetric: false },
    { method: 'rtn', activationBits: 4, groupSize: 32, unsigned: true },
    { method: 'rtn', activationBits: 4, format: 'nvfp4' },
    { method: 'orbitquant', activationBits: 3 },
    { method: 'robuq', activationBits: 8, rank: 0 },
    { method: 'aec-svq', activationBits: 4, vectorLength: 4, codeBits: 7 },
    { method: 'aqlm', activationBits: 8, iterations: 0 },
  ])('is differentiated at the tokens and weights that its kernel multiplies: %j', async (options) => {
    const description = await describeLayer(options);
    const [layer, weights] = [await PackedLayer.pack(description), await denseWeights(description)];
    const coded = Tensor.zeros([10, weights.shape[1]]);
    await run(0, (addon) => addon.codeTokensJob(layer.handle, x, coded, true));
    const expected = product(coded, weights, Tensor.from(floatsOf(description.tensors.bias)));
    expect(relativeError((await forwardPrivately(layer, x, {})).data, expected)).toBeLessThan(2 ** -20);
  });
});

test("a whole block has PyTorch's gradients", async () => {
  const stored = decode(fixture('gpt2/gradients.safetensors')).tensors;
  const tensors = Object.fromEntries(Object.entries(stored).map(([name, tensor]) => [name, asTensor(tensor)]));
  const names = ['attn.c_attn', 'attn.c_proj', 'mlp.c_fc', 'mlp.c_proj'];
  const [layers, gradients, memory] = [new Map(), new Map(), new Buffers('cpu')];
  for (const name of names) {
    const description = await describeLayer(
      { method: 'rtn', weightBits: 8, bias: tensors[`${name}.bias`] },
      tensors[`${name}.weight`],
    );
    layers.set(name, await PackedLayer.pack(description));
    gradients.set(layers.get(name), new LayerGradients(description, memory, name));
  }
  const inBlock = (entries) => new Map(entries.map(([name, part]) => [`h.0.${name}`, part]));
  const state = { device: 'cpu', layers: inBlock([...layers]), tensors: inBlock(Object.entries(tensors)) };
  const outside = [
    ['wte.weight', [1, 40]],
    ['wpe.weight', [1, 40]],
    ['ln_f.weight', [40]],
    ['ln_f.bias', [40]],
  ];
  const header = new Map(
    [...Array.from(state.tensors, ([name, { shape }]) => [name, shape]), ...outside].map(([name, shape]) => [
      name,
      { name, shape },
    ]),
  );
  const blueprint = readArchitecture(GPT2, '{"n_layer": 1, "n_head": 2}')(new LayoutBuilder(header, state.layers));
  const tape = new Tape((layer, ...rest) => gradients.get(layer).add(layer, ...rest));
  const pass = Object.assign(new Pass({ ...blueprint, ...state }), { tape });
  await blueprint.network.blocks[0].run(pass, { stream: Tensor.from(tensors.x.data, [2, 19, 40]) });
  tape.gradientOf(tensors.x).data.set(tensors.slope.data);
  await tape.backward();

  const found = Object.fromEntries(
    ['x', 'ln_1.weight', 'ln_1.bias', 'ln_2.weight', 'ln_2.bias'].map((name) => [
      name,
      tape.gradientOf(tensors[name]).data,
    ]),
  );
  for (const [name, layer] of layers) {
    const { data, shape } = gradients.get(layer).dense.gradient;
    found[`${name}.weight`] = data.filter((_, index) => index % shape[1] < layer.attributes.inFeatures);
    found[`${name}.bias`] = (await gradients.get(layer).finish()).bias;
  }
  expect(Object.keys(found)).toHaveLength(13);
  for (const [name, gradient] of Object.entries(found))
    expect([name, relativeError(gradient, tensors[`${name}.gradient`].data) < 2 ** -18]).toEqual([name, true]);
});

test.each([
  ['adam', 0.9],
  ['adam', 0],
  ['adamw', 0.9],
  ['lamb', 0.9],
])('%s with a first beta of %d follows its definition', async (optimizer, beta) => {
  const [count, rate, weightDecay] = [5000, 0.1, 0.2];
  const [values, units] = [normal([count]).data, Float32Array.of(1, 3)];
  const own = new Optimizer(values, units, { optimizer, betas: [beta, 0.95], weightDecay });
  const [expected, first, second] = [Float64Array.from(values), new Float64Array(count), new Float64Array(count)];
  for (let step = 1; step <= 4; step++) {
    const gradient = normal([count], 10 + step).data;
    const direction = Float64Array.from(gradient, (slope, at) => {
      first[at] = beta * first[at] + (1 - beta) * slope;
      second[at] = 0.95 * second[at] + 0.05 * slope * slope;
      return first[at] / (1 - beta ** step) / Math.sqrt(second[at] / (1 - 0.95 ** step));
    });
    const trust = Math.sqrt((5 * count) / dot(direction, direction));
    for (let at = 0; at < count; at++) {
      if (optimizer === 'adamw') expected[at] *= 1 - rate * weightDecay;
      expected[at] -= rate * direction[at] * (optimizer === 'lamb' ? trust : units[at < count / 2 ? 0 : 1]);
    }
    await own.step(gradient, rate, step);
  }
  expect(relativeError(values, expected)).toBeLessThan(2 ** -20);
});
