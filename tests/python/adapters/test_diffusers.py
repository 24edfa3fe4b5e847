"""attn2d.diffusers against the same transformer in one process."""

import copy

import pytest

torch = pytest.importorskip("torch")
diffusers = pytest.importorskip("diffusers")
peft = pytest.importorskip("peft")

from attn2d import InputError  # noqa: E402
from attn2d.diffusers import parallelize  # noqa: E402
from diffusers import (  # noqa: E402
    FluxPipeline,
    FluxTransformer2DModel,
    HunyuanVideoPipeline,
    HunyuanVideoTransformer3DModel,
    WanPipeline,
    WanTransformer3DModel,
)
from diffusers.models.transformers.transformer_flux import FluxIPAdapterAttnProcessor  # noqa: E402
from small_models import gradients, mean  # noqa: E402
from torch.distributed.device_mesh import DeviceMesh  # noqa: E402
from torch.distributed.fsdp import fully_shard  # noqa: E402

SIZES = {"num_attention_heads": 2, "attention_head_dim": 12, "in_channels": 4, "num_layers": 2}
JOINT = SIZES | {"num_layers": 1, "num_single_layers": 1, "pooled_projection_dim": 8}


def built(kind, **settings):
    torch.manual_seed(0)
    model = kind(**settings)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model


def wan(**changes):
    sizes = {"out_channels": 4, "text_dim": 8, "freq_dim": 8, "ffn_dim": 16, "rope_max_seq_len": 16}
    return built(WanTransformer3DModel, **SIZES | sizes | changes)


def hunyuan(**changes):
    sizes = {"out_channels": 4, "num_refiner_layers": 1, "text_embed_dim": 8}
    return built(HunyuanVideoTransformer3DModel, **JOINT | sizes | changes, rope_axes_dim=(4, 4, 4))


def flux():
    return built(FluxTransformer2DModel, **JOINT, joint_attention_dim=8, axes_dims_rope=(4, 4, 4))


def video_inputs(frames=3, text=7):
    """15 tokens a frame."""
    return {
        "hidden_states": torch.randn(2, 4, frames, 6, 10),
        "timestep": torch.tensor([100.0, 700.0]),
        "encoder_hidden_states": torch.randn(2, text, 8),
    }


def hunyuan_inputs(lengths=(7, 3), frames=3):
    return video_inputs(frames) | {
        "encoder_attention_mask": torch.arange(7) < torch.tensor(lengths)[:, None],
        "pooled_projections": torch.randn(2, 8),
        "guidance": torch.tensor([3.0, 5.0]),
    }


def flux_inputs(image=22, text=9):
    return {
        "hidden_states": torch.randn(2, image, 4),
        "encoder_hidden_states": torch.randn(2, text, 8),
        "pooled_projections": torch.randn(2, 8),
        "timestep": torch.tensor([0.1, 0.7]),
        "img_ids": torch.randint(9, (image, 3)).float(),
        "txt_ids": torch.zeros(text, 3),
    }


def assert_same(group, model, whole, *calls):
    """All calls come before the one backward pass."""
    outputs = []
    for each in (whole, model):
        each.zero_grad()
        outputs.append([each(**copy.deepcopy(inputs)).sample for inputs in calls])
        sum(x.sin().mean() for x in outputs[-1]).backward()
    torch.testing.assert_close(outputs[1], outputs[0], atol=2e-5, rtol=1e-4)
    torch.testing.assert_close(
        mean(gradients(model), group), gradients(whole), atol=2e-6, rtol=1e-3
    )


def parallel_and_whole(group, model, algorithm="auto"):
    whole = copy.deepcopy(model)
    parallelize(model, group, algorithm)
    return model, whole


def wan_matches(group, algorithm):
    models = parallel_and_whole(group, wan(), algorithm)
    tokens = []
    models[0].blocks[1].ffn.register_forward_hook(lambda _, __, out: tokens.append(out.shape[1]))
    assert_same(group, *models, video_inputs())
    assert_same(group, *models, video_inputs() | {"timestep": 1000 * torch.rand(2, 45)})
    with_image = video_inputs(text=512) | {"encoder_hidden_states_image": torch.randn(2, 3, 8)}
    models = parallel_and_whole(group, wan(image_dim=8, added_kv_proj_dim=24), algorithm)
    assert_same(group, *models, with_image)
    return tokens[-1]


@pytest.mark.parametrize(("ranks", "algorithm"), [(2, "auto"), (4, "attn2d-no")])
def test_wan_with_a_timestep_for_each_token_or_an_image(pool, ranks, algorithm):
    tokens = pool.run(ranks, wan_matches, algorithm)
    assert sum(tokens) == 45 and max(tokens) - min(tokens) <= 1


def hunyuan_matches(group, condition, algorithm):
    models = parallel_and_whole(group, hunyuan(image_condition_type=condition), algorithm)
    for lengths in ((7, 3), (2, 2), (7, 7)):
        assert_same(group, *models, hunyuan_inputs(lengths))


@pytest.mark.parametrize(
    ("ranks", "condition", "algorithm"), [(3, None, "auto"), (4, "token_replace", "attn2d-plus")]
)
def test_hunyuan_video_with_text_masks_and_a_first_frame(pool, ranks, condition, algorithm):
    pool.run(ranks, hunyuan_matches, condition, algorithm)


def flux_matches(group, algorithm):
    models = parallel_and_whole(group, flux(), algorithm)
    residuals = {"controlnet_block_samples": [torch.randn(2, 22, 24)]}
    mask = {"attention_mask": torch.rand(2, 1, 1, 31) < 0.6}  # text first, unlike HunyuanVideo
    assert_same(group, *models, flux_inputs() | residuals | {"joint_attention_kwargs": mask})
    assert_same(group, *models, flux_inputs(image=9), flux_inputs(image=24, text=12))


@pytest.mark.parametrize(("ranks", "algorithm"), [(2, "ulysses"), (4, "ring-zigzag")])
def test_flux_with_a_controlnet_a_mask_and_as_much_text_as_image(pool, ranks, algorithm):
    pool.run(ranks, flux_matches, algorithm)


def adapts_to_an_image(group):
    model = flux()
    model.transformer_blocks[0].attn.processor = FluxIPAdapterAttnProcessor(24, 8)
    image = {"ip_hidden_states": [torch.randn(2, 11, 8)]}  # as many as a rank has image tokens
    inputs = flux_inputs() | {"joint_attention_kwargs": image}
    assert_same(group, *parallel_and_whole(group, model), inputs)


def test_whole_keys_stay_local_though_the_processor_would_share_them(pool):
    pool.run(2, adapts_to_an_image)


def fine_tunes(group):
    mesh = DeviceMesh.from_group(group, "cpu")
    model, whole = parallel_and_whole(mesh, hunyuan(image_condition_type="token_replace"))
    for each in (model, whole):
        torch.manual_seed(0)
        each.add_adapter(
            peft.LoraConfig(target_modules=["to_k", "proj_out"], init_lora_weights=False)
        )
    model.enable_gradient_checkpointing()
    calls = (hunyuan_inputs(), hunyuan_inputs((1, 5)), hunyuan_inputs(frames=2))
    assert_same(group, model, whole, *calls)
    assert_same(group, copy.deepcopy(model), whole, calls[0])
    model.zero_grad()
    for module in (*model.transformer_blocks, *model.single_transformer_blocks, model):
        fully_shard(module, mesh=mesh)
    assert_same(group, model, whole, *calls)


def test_lora_checkpointing_of_several_calls_copies_and_fsdp(pool):
    pool.run(2, fine_tunes)


def trains_with_dropout_and_autocast(group):
    model, inputs = wan(), video_inputs()
    model.blocks[0].ffn.net[1].p = 0.5
    parallelize(model, group)
    dropped = []
    model.blocks[0].ffn.net[1].register_forward_hook(lambda _, __, x: dropped.append(x[:, :9] == 0))
    with torch.autocast("cpu"):
        model(**inputs).sample.sum().backward()
    assert all(x.grad is not None for x in model.parameters())
    return dropped[-1], torch.get_rng_state()


def test_ranks_drop_out_independently_and_stay_in_step(pool):
    (first, state), (second, other_state) = pool.run(2, trains_with_dropout_and_autocast)
    assert (first == second).float().mean().item() == pytest.approx(0.5, abs=0.12)  # 4 deviations
    assert torch.equal(state, other_state)


def pipeline_of(family, scheduler):
    """Without its text encoders and VAE."""
    torch.manual_seed(0)
    settings = {"height": 48, "width": 80, "prompt_embeds": torch.randn(1, 7, 8)}
    if family == "Wan":
        settings |= {"negative_prompt_embeds": torch.randn(1, 5, 8), "num_frames": 9}
        return WanPipeline(None, None, None, scheduler, wan()), settings
    settings["pooled_prompt_embeds"] = torch.randn(1, 8)
    if family == "Flux":
        return FluxPipeline(scheduler, None, None, None, None, None, flux()), settings
    settings |= {"prompt_attention_mask": (torch.arange(7) < 4)[None].long(), "num_frames": 9}
    return HunyuanVideoPipeline(None, None, hunyuan(), None, scheduler, None, None), settings


def generates(group, family):
    scheduler = diffusers.FlowMatchEulerDiscreteScheduler()
    pipeline, settings = pipeline_of(family, scheduler)
    pipeline.set_progress_bar_config(disable=True)
    settings["num_inference_steps"] = 2

    def latents(seed):
        generator = torch.Generator().manual_seed(seed)
        return pipeline(**settings, generator=generator, output_type="latent")[0]

    expected = latents(0)
    with pytest.raises(InputError, match="give its transformer"):
        parallelize(pipeline, group)
    parallelize(pipeline.transformer, group)
    with pytest.raises(InputError, match="in hidden_states; seed all ranks alike"):
        latents(group.rank())
    torch.testing.assert_close(latents(0), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("family", "ranks"), [("Wan", 4), ("HunyuanVideo", 2), ("Flux", 3)])
def test_a_pipeline_makes_the_same_latents_or_says_that_seeds_differ(pool, family, ranks):
    pool.run(ranks, generates, family)


class Smear(torch.nn.Module):
    def forward(self, x):
        return x + 0.01 * x.roll(1, dims=1)


def attends_by_itself(attn, hidden_states, *_, **__):
    x = hidden_states
    return torch.nn.functional.scaled_dot_product_attention(0.1 * x, x, x)


def refuses(group):
    def refused(words, model, inputs):
        with pytest.raises(InputError, match=words):
            parallelize(model, group)
            model(**inputs)

    model = wan()
    model.blocks[1].ffn = Smear()
    refused(r"blocks\.1\.ffn \(Smear\) mixes", model, video_inputs())
    refused("already", model, {})
    model = wan()
    model.blocks[1].attn1.processor = attends_by_itself
    refused(r"blocks\.1\.attn1 \(WanAttention\) mixes", model, video_inputs())
    model = wan()
    model.enable_cache(diffusers.FirstBlockCacheConfig())
    refused("disable_cache", model, video_inputs())
    model = flux()
    model._cp_plan = None
    refused("no _cp_plan", model, {})
    refused("1 image or text tokens are too few", flux(), flux_inputs(text=1))
    bias = {"joint_attention_kwargs": {"attention_mask": torch.randn(2, 1, 31, 31)}}
    refused(r"attn \(call 1\) has a mask of \[2, 1, 31, 31\]", flux(), flux_inputs() | bias)


def test_what_sharding_would_change_is_refused_by_name(pool):
    pool.run(2, refuses)
