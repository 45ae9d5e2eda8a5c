"""Small models with random weights and two real ones, each with inputs."""

import diffusers
import torch
import transformers

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
HEADS = {"num_attention_heads": 2, "attention_head_dim": 32, "num_layers": 2}


def flux():
    model = diffusers.FluxTransformer2DModel(
        **HEADS,
        num_single_layers=2,
        in_channels=8,
        joint_attention_dim=48,
        pooled_projection_dim=24,
        axes_dims_rope=(8, 12, 12),
        guidance_embeds=True,
    )
    return model, {
        "hidden_states": torch.randn(2, 64, 8),
        "encoder_hidden_states": torch.randn(2, 12, 48),
        "pooled_projections": torch.randn(2, 24),
        "timestep": torch.tensor([0.25, 0.75]),
        "guidance": torch.tensor([3.5, 3.5]),
        "img_ids": torch.randint(8, (64, 3)).float(),
        "txt_ids": torch.zeros(12, 3),
    }


def pixart():
    model = diffusers.PixArtTransformer2DModel(
        **HEADS, sample_size=16, cross_attention_dim=64, caption_channels=48, use_additional_conditions=False
    )
    return model, {
        "hidden_states": torch.randn(2, 4, 16, 16),
        "encoder_hidden_states": torch.randn(2, 12, 48),
        "timestep": torch.tensor([200, 900]),
    }


def wan():
    model = diffusers.WanTransformer3DModel(
        **HEADS,
        in_channels=4,
        out_channels=4,
        text_dim=48,
        freq_dim=32,
        ffn_dim=160,
        image_dim=40,
        added_kv_proj_dim=64,
    )
    return model, {
        "hidden_states": torch.randn(2, 4, 2, 8, 8),
        "encoder_hidden_states": torch.randn(2, 512, 48),
        "encoder_hidden_states_image": torch.randn(2, 9, 40),
        "timestep": torch.tensor([200, 900]),
    }


def dit():
    model = diffusers.DiTTransformer2DModel(**HEADS, sample_size=16, num_embeds_ada_norm=10)
    return model, {
        "hidden_states": torch.randn(2, 4, 16, 16),
        "timestep": torch.tensor([200, 900]),
        "class_labels": torch.tensor([3, 10]),
    }


def wan_from_text():
    model = diffusers.WanTransformer3DModel(
        **HEADS, in_channels=4, out_channels=4, text_dim=48, freq_dim=32, ffn_dim=160
    )
    return model, {
        "hidden_states": torch.randn(2, 4, 2, 8, 8),
        "encoder_hidden_states": torch.randn(2, 12, 48),
        "timestep": torch.tensor([200, 900]),
    }


def z_image():
    model = diffusers.ZImageTransformer2DModel(
        in_channels=4,
        dim=96,
        n_layers=2,
        n_refiner_layers=1,
        n_heads=3,
        n_kv_heads=3,
        cap_feat_dim=48,
        axes_dims=[8, 12, 12],
        axes_lens=[128, 32, 32],
    )
    for token in (model.x_pad_token, model.cap_pad_token):
        torch.nn.init.normal_(token)
    return model, {"x": [torch.randn(4, 1, 16, 16)], "t": torch.tensor([0.5]), "cap_feats": [torch.randn(12, 48)]}


def sdxl():
    model = diffusers.UNet2DConditionModel(
        block_out_channels=(32, 64),
        layers_per_block=1,
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
        attention_head_dim=(2, 4),
        use_linear_projection=True,
        addition_embed_type="text_time",
        addition_time_embed_dim=8,
        projection_class_embeddings_input_dim=80,
        cross_attention_dim=48,
    )
    return model, {
        "sample": torch.randn(2, 4, 16, 12),
        "timestep": torch.tensor([200, 900]),
        "encoder_hidden_states": torch.randn(2, 12, 48),
        "added_cond_kwargs": {"text_embeds": torch.randn(2, 32), "time_ids": torch.randn(2, 6)},
    }


def t5():
    sizes = {"vocab_size": 100, "d_model": 64, "d_kv": 16, "d_ff": 128, "num_layers": 2, "num_heads": 4}
    model = transformers.T5EncoderModel(transformers.T5Config(**sizes, feed_forward_proj="gated-gelu"))
    return model, {"input_ids": torch.randint(100, (2, 12))}


def llama():
    sizes = {"vocab_size": 200, "hidden_size": 64, "intermediate_size": 160, "num_hidden_layers": 2}
    config = transformers.LlamaConfig(**sizes, num_attention_heads=4, num_key_value_heads=2, tie_word_embeddings=True)
    return transformers.LlamaForCausalLM(config), {"input_ids": torch.randint(200, (2, 12)), "use_cache": False}


def smollm2():
    model = transformers.AutoModelForCausalLM.from_pretrained(SMOLLM2, dtype=torch.float32)
    return model, {"input_ids": torch.randint(20_000, (1, 12)), "use_cache": False}


def cifar10():
    model = diffusers.UNet2DModel.from_pretrained("google/ddpm-cifar10-32")
    return model, {"sample": torch.randn(1, 3, 32, 32), "timestep": torch.tensor([500])}


def built(build):
    torch.manual_seed(0)
    model, inputs = build()
    return model.eval(), inputs


def run(model, inputs):
    with torch.no_grad():
        result = model(**inputs, return_dict=False)[0]
    return result[0] if isinstance(result, list) else result
