import { builtInTreatment } from '../../lib/quantize/layer-rules.js';
import { planModel } from '../../lib/quantize/plan.js';
import { expectError } from '../support/tensors.js';

const under = (prefix, names) => names.split(' ').map((name) => `${prefix}${name}`);

const FAMILIES = {
  'FLUX in diffusers': {
    quantize: [
      ...under('transformer_blocks.18.attn.', 'to_q to_k to_v to_out.0 add_q_proj add_k_proj add_v_proj to_add_out'),
      ...under('transformer_blocks.0.', 'ff.net.0.proj ff.net.2 ff_context.net.0.proj ff_context.net.2'),
      ...under('single_transformer_blocks.37.', 'attn.to_q proj_mlp proj_out'),
    ],
    weightOnly: [
      ...under('transformer_blocks.0.', 'norm1.linear norm1_context.linear'),
      'single_transformer_blocks.0.norm.linear',
    ],
    keep: under('', 'x_embedder context_embedder proj_out norm_out.linear time_text_embed.timestep_embedder.linear_1'),
  },
  'FLUX as released': {
    quantize: [
      ...under('double_blocks.0.', 'img_attn.qkv txt_attn.proj img_mlp.0 txt_mlp.2'),
      ...under('model.diffusion_model.single_blocks.3.', 'linear1 linear2'),
    ],
    weightOnly: under('', 'double_blocks.0.img_mod.lin double_blocks.0.txt_mod.lin single_blocks.0.modulation.lin'),
    keep: under('', 'img_in txt_in time_in.in_layer final_layer.linear final_layer.adaLN_modulation.1'),
  },
  DiT: {
    quantize: ['transformer_blocks.0.attn1.to_q', ...under('blocks.27.', 'attn.qkv attn.proj mlp.fc1 mlp.fc2')],
    weightOnly: ['blocks.0.adaLN_modulation.1', 'transformer_blocks.0.norm1.linear'],
    keep: [
      ...under('transformer_blocks.0.norm1.emb.', 'timestep_embedder.linear_1 class_embedder.embedding_table'),
      ...under('', 'proj_out_1 proj_out_2 t_embedder.mlp.0'),
    ],
  },
  PixArt: {
    quantize: ['transformer_blocks.1.attn2.to_k', ...under('blocks.0.cross_attn.', 'q_linear kv_linear proj')],
    keep: under(
      '',
      'adaln_single.linear caption_projection.linear_1 transformer_blocks.0.scale_shift_table y_embedder.y_proj.fc1',
    ),
  },
  Wan: {
    quantize: under(
      'blocks.0.',
      'attn1.to_q attn2.add_k_proj ffn.net.0.proj ffn.net.2 self_attn.q cross_attn.o cross_attn.k_img ffn.0',
    ),
    keep: under(
      '',
      'condition_embedder.time_proj condition_embedder.image_embedder.ff.net.2 time_projection.1 head.head',
    ),
  },
  'GPT-2': {
    quantize: [...under('h.11.', 'attn.c_attn attn.c_proj mlp.c_fc'), 'transformer.h.0.mlp.c_proj'],
    keep: ['wte', 'wpe', 'lm_head'],
  },
  Llama: {
    quantize: [
      ...under(
        'model.layers.31.',
        'self_attn.q_proj self_attn.o_proj mlp.gate_proj mlp.down_proj mlp.experts.5.up_proj',
      ),
      ...under('layers.0.', 'attention.wq feed_forward.w3'),
    ],
    keep: under(
      '',
      'model.embed_tokens lm_head model.layers.0.mlp.gate text_encoders.clip_l.encoder.layers.0.self_attn.q_proj',
    ),
  },
};

test.each(Object.entries(FAMILIES))('the rules know %s', (_, { quantize, weightOnly = [], keep }) => {
  const all = [...quantize, ...weightOnly, ...keep];
  expect(all.filter((name) => builtInTreatment(name) === 'quantize')).toEqual(quantize);
  expect(all.filter((name) => builtInTreatment(name) === 'weight-only')).toEqual(weightOnly);
});

function plan(shapes, selection = {}) {
  return planModel(
    new Map(Object.entries(shapes).map(([name, shape]) => [name, { name, shape, dtype: 'F32', bytes: 4 }])),
    selection,
  );
}

describe('patterns', () => {
  const square = [4, 4];
  const model = {
    'h.10.mlp.c_proj.weight': square,
    'h.1.mlp.c_proj.weight': square,
    'h.2.mlp.c_proj.weight': square,
    'lm_head.weight': square,
    'attn.in_proj_weight': square,
    'attn.in_proj_bias': [4],
    'conv.weight': [4, 4, 3, 3],
  };
  const names = (selection) => plan(model, selection).layers.map(({ name }) => name);

  test('match whole parts of a name, and exclude wins', () => {
    expect(names({})).toEqual(['h.1.mlp.c_proj', 'h.2.mlp.c_proj', 'h.10.mlp.c_proj']);
    expect(names({ exclude: ['h.1'] })).toEqual(['h.2.mlp.c_proj', 'h.10.mlp.c_proj']);
    expect(names({ exclude: ['h.1*'], include: ['lm_head.weight'] })).toEqual(['h.2.mlp.c_proj', 'lm_head']);
    expect(names({ include: ['*'], exclude: ['mlp', 'lm_*'] })).toEqual(['attn.in_proj']);
  });

  test("find a layer's bias, and keep what is no matrix", () => {
    const { layers, kept } = plan(model, { include: ['*'] });
    expect(layers[0].bias.name).toBe('attn.in_proj_bias');
    expect(kept.map(({ name }) => name)).toEqual(['conv.weight']);
  });

  test('that match nothing are reported', async () => {
    await expectError(() => plan(model, { include: ['head'] }), 'DQ_NO_LAYERS', '"head"');
    expect(plan(model, { exclude: ['(['] }).warnings).toEqual(['--exclude "([" matches no matrix']);
  });
});

test("GPT-2's weights are transposed, and plain layers under the same names are not", () => {
  const transposed = (shape) =>
    plan({ 'h.0.attn.c_attn.weight': shape, 'h.0.attn.c_proj.weight': [4, 4] }).layers.map((layer) => layer.transposed);
  expect(transposed([4, 12])).toEqual([true, true]);
  expect(transposed([12, 4])).toEqual([false, false]);
});
