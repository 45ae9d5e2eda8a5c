/** Transformers and adapters in other tools' names and formats. The authors' names are those that diffusers' converters take. */
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadLayers, Pipeline, Tensor } from '../../lib/index.js';
import { assemble } from '../../lib/pipelines/assembly.js';
import { asTensor, decode, encode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { encodeGguf } from '../support/gguf.js';
import { GPUS } from '../support/gpus.js';
import { named, w4a4 } from '../support/nunchaku.js';
import { copyOf, FAMILIES, largestDifference, TRANSFORMER, tiny } from '../support/pipelines.js';
import { cliJson } from '../support/processes.js';
import { expectError, expectSameBits, normal, product, relativeError, transposed } from '../support/tensors.js';

const newFolder = temporaryFolders();
const AUTHORS = JSON.parse(readFileSync(fixture('pipeline-names.json'), 'utf8'));
const E4M3 = decode(fixture('fp8.safetensors')).tensors.e4m3.data;

const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value, key)]));
const readAll = (path) =>
  mapValues(decode(path).tensors, (stored) => Tensor.from(asTensor(stored).toFloat32Array(), stored.shape));
const weightsOf = (name) => readAll(join(tiny(name).folder, TRANSFORMER));
const fileOf = (content, name = 'single.safetensors') => join(writeFiles(newFolder(), { [name]: content }), name);
const drawWith = async (name, transformer, more = {}) =>
  (await tiny(name).draw(undefined, { transformer, ...more })).pixels;
const isInBlock = (key, { shape }) => shape.length === 2 && /\.\d+\..*weight$/.test(key) && shape[1] % 32 === 0;

/** `table` has the runs of rows that make each tensor, for block 0. */
function renamed(weights, table) {
  const result = { ...weights };
  for (const block of [0, 1]) {
    const inBlock = (name) => name.replace(/^(\w*(blocks|layers|refiner))\.0\./, `$1.${block}.`);
    for (const [name, runs] of Object.entries(table)) {
      const parts = runs.map(([part]) => weights[inBlock(part)]);
      if (parts.includes(undefined)) continue;
      const values = runs.flatMap(([, first = 0, end = 1], at) => [
        ...parts[at].data.subarray(first * parts[at].data.length, end * parts[at].data.length),
      ]);
      for (const [part] of runs) delete result[inBlock(part)];
      result[inBlock(name)] = Tensor.from(
        values,
        parts[0].shape.with(0, (parts[0].shape[0] * values.length) / parts[0].data.length),
      );
    }
  }
  return result;
}

describe.each(FAMILIES)("%s in the authors' names", (name) => {
  const weights = renamed(weightsOf(name), AUTHORS[name]);

  test('gives the same bits, alone or in a checkpoint that has other models too', async () => {
    const { pixels } = await tiny(name).draw();
    expect(Object.keys(weights)).not.toContainEqual(expect.stringContaining('to_q.'));
    expectSameBits(await drawWith(name, fileOf(encode(weights))), pixels);
    const wrapped = Object.fromEntries(
      Object.entries(weights).map(([key, tensor]) => [`model.diffusion_model.${key}`, tensor]),
    );
    expectSameBits(
      await drawWith(name, fileOf(encode({ ...wrapped, 'vae.decoder.conv_in.weight': normal([4, 4]) }))),
      pixels,
    );
  });

  test("runs from ComfyUI's scaled FP8 as from the floats that it stands for", async () => {
    const coded = { ...weights, scaled_fp8: { dtype: 'F8_E4M3', shape: [0], data: new Uint8Array(0) } };
    const floats = mapValues(weights, (tensor, key) => {
      if (!isInBlock(key, tensor)) return tensor;
      const scale = Math.fround(1 / (100 + key.length));
      const nearest = (value) =>
        Math.max(
          E4M3.subarray(0, 127).findIndex((level) => level >= Math.abs(value) / scale),
          0,
        ) + (value < 0 ? 128 : 0);
      const data = Uint8Array.from(tensor.data, nearest);
      coded[key] = { dtype: 'F8_E4M3', shape: tensor.shape, data };
      coded[key.replace(/weight$/, 'scale_weight')] = Tensor.from([scale], []);
      return Tensor.from(
        Float32Array.from(data, (code) => E4M3[code] * scale),
        tensor.shape,
      );
    });
    expectSameBits(await drawWith(name, fileOf(encode(coded))), await drawWith(name, fileOf(encode(floats))));
  });

  test('runs from a GGUF file, which converts to a folder with the same codes', async () => {
    const asQ8 = ({ shape, data: values }) => {
      const data = Buffer.alloc((values.length / 32) * 34);
      for (let block = 0; block < values.length / 32; block++) {
        const own = values.subarray(32 * block, 32 * block + 32);
        const scale = Tensor.from([Math.max(...own.map(Math.abs)) / 126], [1], 'f16');
        data.writeUInt16LE(scale.data[0], 34 * block);
        for (const [at, value] of own.entries())
          data.writeInt8(Math.round(value / scale.toFloat32Array()[0]), 34 * block + 2 + at);
      }
      return { dtype: 'Q8_0', shape, data };
    };
    const tensors = mapValues(weights, (tensor, key) =>
      isInBlock(key, tensor) ? asQ8(tensor) : { ...tensor, dtype: 'F32' },
    );
    const transformer = fileOf(encodeGguf({ values: { 'general.architecture': name }, tensors }), 'single.gguf');
    const pixels = await drawWith(name, transformer);
    const { folder, draw, expected } = tiny(name);
    // About 0.5% from each operand of a layer, which guidance multiplies by up to 10. Misplaced rows would give over 20%.
    expect(relativeError(pixels.data, expected.pixels.data)).toBeLessThan(0.05);
    const output = newFolder();
    const report = await cliJson([
      'quantize',
      folder,
      '--transformer',
      transformer,
      '--text-encoder-bits=16',
      '-o',
      output,
    ]);
    expect(report.importedFrom).toBe('gguf');
    expectSameBits((await draw(output)).pixels, pixels);
  });
});

test("a float file in the authors' names is quantized as diffusers' is, and the pipeline needs no weights of its own", async () => {
  const { folder, draw } = tiny('flux');
  const bare = copyOf('flux', newFolder());
  rmSync(join(bare, TRANSFORMER));
  const [theirs, own] = [newFolder(), newFolder()];
  await cliJson([
    'quantize',
    bare,
    '--transformer',
    fileOf(encode(renamed(weightsOf('flux'), AUTHORS.flux))),
    '-o',
    theirs,
  ]);
  await cliJson(['quantize', folder, '-o', own]);
  expectSameBits((await draw(theirs)).pixels, (await draw(own)).pixels);
});

describe("Nunchaku's FLUX", () => {
  const layers = (prefix, table) =>
    Object.entries(table).flatMap(([name, parts]) =>
      ['weight', 'bias'].map((role) => [
        `${prefix}.0.${name}.${role}`,
        parts.split(' ').map((part) => [`${prefix}.0.${part}.${role}`]),
      ]),
    );
  const norms = (names) => Object.fromEntries(names.map((name) => [name, `attn.${name}`]));
  const qkv = 'attn.to_q attn.to_k attn.to_v';
  const weights = renamed(
    weightsOf('flux'),
    Object.fromEntries([
      ...layers('transformer_blocks', {
        qkv_proj: qkv,
        qkv_proj_context: 'attn.add_q_proj attn.add_k_proj attn.add_v_proj',
        out_proj: 'attn.to_out.0',
        out_proj_context: 'attn.to_add_out',
        mlp_fc1: 'ff.net.0.proj',
        mlp_fc2: 'ff.net.2',
        mlp_context_fc1: 'ff_context.net.0.proj',
        mlp_context_fc2: 'ff_context.net.2',
        ...norms(['norm_q', 'norm_k', 'norm_added_q', 'norm_added_k']),
      }),
      ...layers('single_transformer_blocks', { qkv_proj: qkv, mlp_fc1: 'proj_mlp', ...norms(['norm_q', 'norm_k']) }),
    ]),
  );
  for (const block of ['single_transformer_blocks.0', 'single_transformer_blocks.1']) {
    const columns = transposed(weights[`${block}.proj_out.weight`]).data;
    weights[`${block}.out_proj.weight`] = transposed(Tensor.from(columns.slice(0, 32 * 32), [32, 32]));
    weights[`${block}.mlp_fc2.weight`] = transposed(Tensor.from(columns.slice(32 * 32), [128, 32]));
    weights[`${block}.mlp_fc2.bias`] = weights[`${block}.proj_out.bias`];
    for (const role of ['weight', 'bias']) delete weights[`${block}.proj_out.${role}`];
  }

  test("its names and its cut last layer give diffusers' pixels", async () => {
    expect(
      largestDifference(await drawWith('flux', fileOf(encode(weights))), tiny('flux').expected.pixels),
    ).toBeLessThan(1e-4);
  });

  test.each([[{}], [{ fp4: true, byRow: true }]])(
    'its packed layers, %j, keep their values when they are cut apart',
    async (format) => {
      const names = Object.keys(weights).flatMap(
        (key) => /^(.*\.(qkv_proj|out_proj|mlp_)\w*)\.weight$/.exec(key)?.[1] ?? [],
      );
      const packed = Object.fromEntries(
        names.map((name) => {
          const [rows, inputs] = weights[`${name}.weight`].shape;
          return [name, w4a4({ ...format, rows, inputs, rank: 16, old: true })];
        }),
      );
      const rest = Object.entries(weights).filter(([key]) => !names.includes(key.replace(/\.\w+$/, '')));
      const transformer = fileOf(encode({ ...Object.fromEntries(rest), ...named(packed) }));
      const whole = await loadLayers(transformer);
      const assembly = await assemble(tiny('flux').folder, { transformer });
      await assembly.transformer.with({ device: 'cpu' }, async ({ layers: own }) => {
        const fused = whole['single_transformer_blocks.1.qkv_proj'].dequantize().data;
        for (const [index, part] of ['q', 'k', 'v'].entries())
          expect(own.get(`single_transformer_blocks.1.attn.to_${part}`).dequantize().data).toEqual(
            fused.slice(index * 1024, (index + 1) * 1024),
          );
        expect(own.get('transformer_blocks.0.ff.net.2').attributes.activationFormat).toBe(
          format.fp4 ? 'nvfp4' : 'int-unsigned',
        );
      });
      expect(new Set((await drawWith('flux', transformer)).data).size).toBeGreaterThan(100);
    },
  );
});

describe('a LoRA', () => {
  /** A copy of the pipeline with the adapter added to its weights, and the adapter's file. */
  function merged(name, modules, scale) {
    const folder = copyOf(name, newFolder());
    const adapter = {};
    for (const [seed, [key, file, ...layers]] of modules.entries()) {
      const weights = readAll(join(folder, file));
      const parts = layers.map((layer) => weights[`${layer}.weight`]);
      const [rows, columns] = parts[0].shape;
      const [down, up] = [normal([2, columns], seed + 1), normal([rows * parts.length, 2], seed + 20)];
      Object.assign(adapter, {
        [`${key}.lora_down.weight`]: down,
        [`${key}.lora_up.weight`]: up,
        [`${key}.alpha`]: Tensor.from([0.1]),
      });
      const change = product(up, transposed(down));
      for (const [index, { data }] of parts.entries())
        for (const at of data.keys()) data[at] += scale * 0.05 * change[index * data.length + at];
      writeFileSync(join(folder, file), encode(weights));
    }
    return { folder, path: fileOf(encode(adapter)) };
  }

  test("in kohya's names changes the transformer and a text encoder as merging does, until it is removed", async () => {
    const { folder, path } = merged(
      'flux',
      [
        [
          'lora_unet_double_blocks_1_img_attn_qkv',
          TRANSFORMER,
          ...['q', 'k', 'v'].map((part) => `transformer_blocks.1.attn.to_${part}`),
        ],
        ['lora_unet_img_in', TRANSFORMER, 'x_embedder'],
        ['lora_te1_text_model_encoder_layers_0_mlp_fc1', 'text_encoder/model.safetensors', 'encoder.layers.0.mlp.fc1'],
        [
          'lora_te3_encoder_block_1_layer_0_SelfAttention_v',
          'text_encoder_2/model.safetensors',
          'encoder.block.1.layer.0.SelfAttention.v',
        ],
      ],
      0.5,
    );
    const { draw, folder: plain, expected } = tiny('flux');
    const { pixels } = await draw(folder);
    expect(largestDifference(pixels, expected.pixels)).toBeGreaterThan(0.01);
    for (const keepLoaded of [false, true]) {
      using pipeline = await Pipeline.load(plain, { keepLoaded });
      const lora = await pipeline.loadLora(path);
      lora.setScale(0.5);
      expect([lora.layers.length, lora.unmatched]).toEqual([6, []]);
      expect(largestDifference((await draw(pipeline)).pixels, pixels)).toBeLessThan(1e-4);
      lora.remove();
      expectSameBits((await draw(pipeline)).pixels, (await draw()).pixels);
    }
  });

  test.each(['cpu', ...GPUS.slice(0, 1)])('goes on quantized and float layers alike on %s', async (device) => {
    const modules = [
      ['diffusion_model.layers.0.attention.out', TRANSFORMER, 'layers.0.attention.to_out.0'],
      ['diffusion_model.final_layer.linear', TRANSFORMER, 'all_final_layer.2-1.linear'],
    ];
    const { folder, path } = merged('z-image', modules, 1);
    const { draw, folder: plain, expected } = tiny('z-image');
    const output = newFolder();
    await cliJson([
      'quantize',
      plain,
      '--weight-bits=8',
      '--activation-bits=16',
      '--text-encoder-bits=16',
      '--attention-bits=16',
      '-o',
      output,
    ]);
    using pipeline = await Pipeline.load(output, { device });
    await pipeline.loadLora(path);
    const wanted = (await draw(folder)).pixels.data;
    expect(relativeError((await draw(pipeline)).pixels.data, wanted)).toBeLessThan(
      relativeError(expected.pixels.data, wanted) / 4,
    );
  });

  test('for another model is refused', async () => {
    const { path } = merged('wan', [['diffusion_model.blocks.0.self_attn.q', TRANSFORMER, 'blocks.0.attn1.to_q']], 1);
    await expectError(
      async () => (await Pipeline.load(tiny('flux').folder)).loadLora(path),
      'DQ_UNMATCHED_KEYS',
      'match no layer',
    );
  });
});
