"""Small instances of transformers' families, batches for them, and the comparison."""

import copy

import attn2d.transformers
import pytest
import torch
import torch.distributed as dist
import transformers
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor

SEQ = 29
SMALL = {
    "vocab_size": 96,
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 8,
    "initializer_range": 0.2,  # so that attention is far from uniform
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 2,
}


def small(family, **changes):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(family, **SMALL | changes)
    return transformers.AutoModelForCausalLM.from_config(config).train()


def batch_of(kind):
    generator = torch.Generator().manual_seed(1)
    ids = torch.randint(3, 96, (2, 3 if kind == "short" else SEQ), generator=generator)
    batch = {"input_ids": ids, "labels": ids.clone()}
    if kind == "prompt":  # most ranks hold no label
        batch["labels"][:, :-2] = -100
    if "padded" in kind:
        mask = batch["attention_mask"] = torch.ones_like(ids)
        mask[0, 17:] = 0
        if kind == "left-padded":
            mask[1, :6] = 0
        if kind == "padded-alike":
            mask[:, :4] = mask[:, 17:] = 0
        if kind == "padded-throughout":
            mask[1] = mask[0, 0] = 0
        if kind == "padded-anywhere":
            mask[1, 4:9] = 0
        else:
            batch["labels"][mask == 0] = -100
    if "packed" in kind:
        rows = [[5, 1, 10, 13], [5, 1, 10, 13] if kind == "packed-alike" else [20, 9]]
        batch["position_ids"] = torch.stack([torch.cat([*map(torch.arange, row)]) for row in rows])
    if kind.startswith("shared-position"):  # as the patches of an image have
        positions = torch.arange(SEQ)
        batch["position_ids"] = (positions - (positions - 8).clamp(0, 5))[None]
    if kind.endswith("with-mask"):
        batch["attention_mask"] = torch.ones_like(ids)
    return batch


def mean(tensor, group):
    total = tensor.detach().clone()
    dist.all_reduce(total, group=group)
    return total / group.size()


def gradients(model):
    found = (p.grad for p in model.parameters() if p.grad is not None)
    return torch.cat([(x.full_tensor() if isinstance(x, DTensor) else x).flatten() for x in found])


def shard_weights(group, model):
    mesh = DeviceMesh.from_group(group, "cpu")
    layers = [x for x in model.modules() if isinstance(x, transformers.GradientCheckpointingLayer)]
    for module in (*layers, model):
        fully_shard(module, mesh=mesh)


def assert_matches_one_process(group, model, kinds, algorithm="auto"):
    whole = copy.deepcopy(model)
    cp = attn2d.transformers.parallelize(model, group=group, algorithm=algorithm)
    assert_same_results(group, cp, model, whole, kinds)


def assert_same_results(group, cp, model, whole, kinds=("plain",)):
    for kind in kinds:
        batch = batch_of(kind)
        whole.zero_grad()
        model.zero_grad()
        expected = whole(**batch, use_cache=False)
        expected.loss.backward()
        inputs = cp.shard(batch)
        found = model(**inputs)
        found.loss.backward()
        assert mean(found.loss, group).item() == pytest.approx(expected.loss.item(), 1e-5), kind
        error = (mean(gradients(model), group) - gradients(whole)).abs().max()
        assert error < 1e-4 * gradients(whole).abs().max(), kind
        real = batch.get("attention_mask", batch["input_ids"]) > 0
        logits = cp.unshard(found.logits, inputs)
        torch.testing.assert_close(logits[real], expected.logits[real], atol=2e-4, rtol=1e-4)
