"""A plan prints parallelize(model) only for the models that it takes."""

import json

import pytest
from plans import report_of

pytestmark = pytest.mark.filterwarnings("ignore")
torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

SMALL = {
    "vocab_size": 96,
    "hidden_size": 64,
    "intermediate_size": 32,
    "num_hidden_layers": 4,
    "num_attention_heads": 4,
    "num_key_value_heads": 4,
    "pad_token_id": 0,
}
LATENT = {"q_lora_rank": 16, "kv_lora_rank": 16, "index_n_heads": 2, "index_topk": 4}


@pytest.fixture(scope="module")
def one_rank():
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.usefixtures("one_rank")
@pytest.mark.parametrize(
    ("family", "keys", "taken"),
    [
        ("llama", {}, True),
        ("llama", {"attention_dropout": 0.1}, False),
        ("gemma3_text", {}, True),
        ("gemma2", {}, True),
        ("gpt_oss", {"num_local_experts": 4}, True),
        ("mixtral", {}, True),
        ("mixtral", {"output_router_logits": True}, True),
        ("llama4_text", {"intermediate_size_mlp": 32}, True),
        ("qwen3_5_text", {"linear_num_key_heads": 2, "linear_num_value_heads": 2}, True),
        ("lfm2", {"full_attn_idxs": [1]}, True),
        ("deepseek_v32", LATENT | {"first_k_dense_replace": 4}, True),
        ("jamba", {"attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 2}, False),
        ("minimax", {"num_local_experts": 2}, False),
        ("falcon", {"alibi": True}, False),
        ("bloom", {}, False),
    ],
)
def test_the_plan_agrees_with_parallelize(family, keys, taken, tmp_path):
    import attn2d.transformers

    config = transformers.AutoConfig.for_model(family, **SMALL | keys)
    (tmp_path / "config.json").write_text(json.dumps(config.to_dict()))
    job = f"--model {tmp_path}/config.json --seq 4K --ranks 2 --tp 1 --pp 1 --dp 1"
    lines = report_of(f"plan {job} --algorithm ring-zigzag")["pytorch"]
    assert lines["torch"]
    assert bool(lines["transformers"]) == taken

    def train():
        model = transformers.AutoModelForCausalLM.from_config(config).train()
        cp = attn2d.transformers.parallelize(model, algorithm="ring-zigzag")
        ids = torch.arange(8)[None]
        model(**cp.shard({"input_ids": ids, "labels": ids}))

    if taken:
        train()
    else:
        with pytest.raises(attn2d.InputError):
            train()
