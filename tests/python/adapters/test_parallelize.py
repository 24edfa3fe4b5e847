"""attn2d.transformers against the same model in one process."""

import copy
from functools import partial

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

from attn2d import InputError  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from small_models import assert_matches_one_process, batch_of, gradients, mean, small  # noqa: E402
from torch.utils.checkpoint import create_selective_checkpoint_contexts  # noqa: E402

MIXED = {"sliding_window": 5, "layer_types": ["sliding_attention", "full_attention"]}
FAMILIES = {
    "llama": {},
    "mistral": {"sliding_window": 7},
    "gemma3_text": MIXED,
    "gpt_oss": MIXED | {"num_local_experts": 4, "num_experts_per_tok": 2},
}
BATCHES = ("plain", "padded", "left-padded", "packed", "packed-alike", "prompt", "short")
LONG_ROPE = {"short_factor": [1.0] * 4, "long_factor": [4.0] * 4, "rope_type": "longrope"}
LATENT = {"kv_lora_rank": 8, "q_lora_rank": 8, "qk_rope_head_dim": 8, "qk_nope_head_dim": 8}
# Imported before the ranks are forked, so that each need not.
for family in (*FAMILIES, "phi3", "deepseek_v3", "opt"):
    transformers.MODEL_FOR_CAUSAL_LM_MAPPING[transformers.CONFIG_MAPPING[family]]


def matches(group, family, changes, kinds, algorithm="auto"):
    assert_matches_one_process(group, small(family, **changes), kinds, algorithm)


@pytest.mark.parametrize("family", FAMILIES)
def test_loss_gradients_and_logits_match(pool, family):
    pool.run(4, matches, family, FAMILIES[family], BATCHES)


@pytest.mark.parametrize(
    "algorithm",
    ["ring", "ulysses", "attn2d-no", "attn2d-plus:layout=zigzag", "attn2d-packed:link-cost=1"],
)
def test_layers_with_different_windows_share_any_algorithms_shards(pool, algorithm):
    pool.run(4, matches, "gemma3_text", MIXED, ("padded-anywhere", "packed"), algorithm)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        # Only the rank with the last token would see that the sequence is past these lengths.
        ("phi3", {"original_max_position_embeddings": 27, "rope_parameters": LONG_ROPE}),
        (
            "llama",
            {
                "max_position_embeddings": 16,
                "rope_parameters": {"rope_type": "dynamic", "factor": 4.0},
            },
        ),
        ("deepseek_v3", LATENT | {"v_head_dim": 8, "num_key_value_heads": 4}),
    ],
)
def test_rotary_embeddings_that_follow_the_length_and_latent_attention(pool, family, changes):
    pool.run(3, matches, family, changes, ("plain", "left-padded"), "ring")


def accumulates_with_checkpointing(group):
    model = small("gemma3_text", **MIXED)
    whole = copy.deepcopy(model)
    model.gradient_checkpointing_enable()
    cp = parallelize(model, group)
    batches = [batch_of(kind) | {"num_items_in_batch": 100} for kind in ("packed", "left-padded")]
    sum(whole(**batch, use_cache=False).loss for batch in batches).backward()
    # Both are sharded before either runs, and both run before either is recomputed.
    shards = [{k: v.to("cpu") for k, v in cp.shard(batch).items()} for batch in batches]
    sum(model(**inputs).loss for inputs in shards).backward()
    torch.testing.assert_close(mean(gradients(model), group), gradients(whole))


def test_recomputed_layers_use_their_own_batch(pool):
    pool.run(2, accumulates_with_checkpointing)


def checkpoints_selectively(group, algorithm):
    aten = torch.ops.aten
    kept = [aten.mm.default, aten.clone.default]
    kept.append(aten._scaled_dot_product_flash_attention_for_cpu.default)
    policy = partial(create_selective_checkpoint_contexts, kept)
    model = small("gemma3_text", **MIXED)
    model.gradient_checkpointing_enable({"use_reentrant": False, "context_fn": policy})
    assert_matches_one_process(group, model, ("plain", "packed"), algorithm)


@pytest.mark.parametrize("algorithm", ["ring", "attn2d-plus"])
def test_selective_checkpointing(pool, algorithm):
    pool.run(4, checkpoints_selectively, algorithm)


def shards_different_batches(group):
    batch = batch_of("plain")
    batch["input_ids"][0, 3] += group.rank()
    with pytest.raises(InputError, match="same batch"):
        parallelize(small("llama"), group).shard(batch)


def test_ranks_with_different_batches_are_told(pool):
    pool.run(2, shards_different_batches)


def refused_at_once(_group, family, changes, words):
    model = small(family, **changes).eval()
    before = model(batch_of("plain")["input_ids"], use_cache=False).logits
    with pytest.raises(InputError, match=words):
        parallelize(model)
    assert torch.equal(model(batch_of("plain")["input_ids"], use_cache=False).logits, before)


@pytest.mark.parametrize(
    ("family", "changes", "words"),
    [
        ("gemma2", {}, "soft-capping"),
        ("mamba", {}, "state-space"),
        ("lfm2", {"layer_types": ["conv", "full_attention"]}, "conv layers"),
        ("llama4_text", {"intermediate_size_mlp": 32, "num_local_experts": 2}, "chunked"),
        ("bloom", {}, "attention interface"),
        ("mixtral", {"output_router_logits": True}, "output_router_logits"),
    ],
)
def test_what_sharding_would_change_is_refused_and_the_model_left_working(
    pool, family, changes, words
):
    pool.run(1, refused_at_once, family, changes, words)


class Smear(torch.nn.Module):
    def forward(self, x):
        return x + 0.01 * x.roll(1, dims=1)


def refuses_an_unknown_mixer(_group):
    model = small("llama")
    model.model.layers[1].mlp = Smear()
    with pytest.raises(InputError, match=r"layers\.1\.mlp \(Smear in LlamaDecoderLayer\) mixes"):
        parallelize(model)


def test_a_layer_that_no_list_knows_is_found_by_what_it_does(pool):
    pool.run(1, refuses_an_unknown_mixer)


def refuses_misuse(group):
    batch = batch_of("left-padded")
    model = small("llama", attention_dropout=0.1)
    twin = type(model)(model.config).eval()
    cp = parallelize(model, group)
    assert model.training
    with pytest.raises(InputError, match="dropout"):
        model(**cp.shard(batch))
    model.eval()
    with pytest.raises(InputError, match="output_attentions"):
        model(**cp.shard(batch), output_attentions=True)
    with pytest.raises(InputError, match=r"cp\.shard"):
        model(**batch)
    with pytest.raises(InputError, match="already"):
        parallelize(model, group)
    for name, value in {
        "pixel_values": torch.zeros(2, 3),
        "attention_mask": torch.ones(2, 1, 29, 29),
        "labels": batch["labels"][:, 1:],
        "cu_seq_lens_q": torch.tensor([0, 29]),
    }.items():
        with pytest.raises(InputError, match=name):
            cp.shard(batch | {name: value})
    with pytest.raises(InputError, match="give position_ids"):
        parallelize(small("opt", ffn_dim=32, word_embed_proj_dim=32), group).shard(batch)

    twin.load_state_dict(model.state_dict())
    prompt = batch["input_ids"][:1, :5]
    with cp.paused():
        text = model.generate(prompt, max_new_tokens=3)
    assert torch.equal(text, twin.generate(prompt, max_new_tokens=3))
    assert model(**cp.shard(batch)).loss.isfinite()


def test_misuse_is_named_and_a_paused_model_generates(pool):
    pool.run(2, refuses_misuse)


def starts_on_the_meta_device(group):
    with torch.device("meta"):
        model = small("gemma2")
    cp = parallelize(model, group)
    model.to_empty(device="cpu").init_weights()
    with pytest.raises(InputError, match="soft-capping"):
        cp.shard(batch_of("plain"))


def test_a_model_without_weights_is_tried_at_its_first_batch(pool):
    pool.run(1, starts_on_the_meta_device)
