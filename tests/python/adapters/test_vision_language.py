"""Vision-language models, with images and video, against one process."""

import copy

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers", minversion="5.27")
trl = pytest.importorskip("trl")
pytest.importorskip("peft")

import datasets  # noqa: E402
from attn2d import InputError  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from model_sweep.batches import batches, labelled, text_documents, vision_documents  # noqa: E402
from model_sweep.comparison import cases_of, first_difference, in_one_process  # noqa: E402
from model_sweep.tiny import tiny_configuration, tiny_model  # noqa: E402
from small_models import gradients, shard_weights  # noqa: E402
from trainer_runs import (  # noqa: E402
    FSDP,
    assert_same_runs,
    launched,
    results_of,
    trainer_of,
)

RANKS = {"qwen2_5_vl": 4, "qwen3_vl": 3, "llava": 4, "gemma4": 2, "mistral3": 2}
RANKS |= {"qwen3_5": 3, "gemma3": 3, "llama4": 4}
# Imported before the ranks are forked, so that each need not.
for family in (*RANKS, "kimi_k25", "idefics3"):
    transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING[transformers.CONFIG_MAPPING[family]]


def small(family):
    configuration = tiny_configuration(transformers.CONFIG_MAPPING[family])
    return tiny_model(transformers.AutoModelForImageTextToText, configuration)


def matches(group, family):
    model = small(family)
    cases = cases_of(model, vision_documents(model))
    cases["packed"][1].pop(0)  # only each document alone counts
    return first_difference(model, parallelize(model, group), cases, group)


@pytest.mark.parametrize(("family", "ranks"), RANKS.items())
def test_plain_padded_and_packed_batches_match(pool, family, ranks):
    assert pool.run(ranks, matches, family) == [""] * ranks


def numbers_images_as_text(group):
    model = small("qwen3_vl")
    cases = cases_of(model, vision_documents(model))
    model.model.compute_3d_position_ids = lambda **_: None
    return first_difference(model, parallelize(model, group), cases, group)


def test_the_sweep_notices_wrong_positions(pool):
    assert pool.run(2, numbers_images_as_text)[0].startswith("plain: the loss is off")


def encodes(group, family, tower):
    model = small(family)
    first, _, last = (labelled(model, x) for x in vision_documents(model))
    cp, patches = parallelize(model, group), []
    tower = model.get_submodule(tower)
    model(**cp.shard(last))  # the first video is tried frame by frame
    tower.register_forward_pre_hook(lambda _, given: patches.append(len(given[0])))
    for batch in (first, last):
        model(**cp.shard(batch))
    return patches


@pytest.mark.parametrize(
    ("family", "tower", "of_video"),
    [("qwen3_vl", "model.visual", 8), ("kimi_k25", "model.vision_tower", 24)],
)
def test_ranks_share_images_and_the_frames_that_an_encoder_keeps_apart(
    pool, family, tower, of_video
):
    """Images of 16 and 8 patches; then one of 8, and a video of three frames of 8."""
    two_images, image, video = zip(*pool.run(3, encodes, family, tower), strict=True)
    assert sorted(two_images) == [8, 8, 16]  # a rank without one takes the smallest
    assert (image, video) == ((8,) * 3, (of_video,) * 3)


def has_rows_without_an_image(group):
    model = small("idefics3")
    batch = labelled(model, vision_documents(model)[2])
    text = batch["input_ids"].clamp(min=10)
    blank = torch.zeros_like(batch["pixel_values"])
    rows = {"input_ids": torch.cat([text, batch["input_ids"], text])}
    batch = labelled(
        model, rows | {"pixel_values": torch.cat([blank, batch["pixel_values"], blank])}
    )
    cases = {"blank": (batch, [in_one_process(model, batch)])}
    return first_difference(model, parallelize(model, group), cases, group)


def test_no_rank_gets_only_the_blank_images_that_fill_up_a_row(pool):
    assert pool.run(3, has_rows_without_an_image) == [""] * 3


def trains_wrapped(group, wrapper):
    model = small("qwen3_vl")
    whole = copy.deepcopy(model)
    first, _, last = vision_documents(model)
    model.gradient_checkpointing_enable()
    if wrapper == "FSDP":
        shard_weights(group, model)
    else:
        model = torch.nn.parallel.DistributedDataParallel(
            model, process_group=group, find_unused_parameters=True
        )
    cp = parallelize(model, group)
    for document in (first, text_documents()[0], last):  # each has fewer images than ranks
        batch = labelled(whole, document)
        for each, inputs in ((whole, batch), (model, cp.shard(batch))):
            each.zero_grad()
            each(**inputs).loss.backward()
        torch.testing.assert_close(gradients(model), gradients(whole), atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("wrapper", ["DDP", "FSDP"])
def test_ranks_and_batches_without_an_image_keep_in_step(pool, wrapper):
    pool.run(4, trains_wrapped, wrapper)


def fine_tunes(group, folder, ranks, options):
    model = small("qwen3_vl")
    plain, padded, _ = batches(model, vision_documents(model)).values()
    kinds = (plain | {"attention_mask": torch.ones_like(plain["input_ids"])}, padded)
    rows = datasets.Dataset.from_list([{"input_ids": [n % 2]} for n in range(12)])
    keywords = {"model": model, "train_dataset": rows, "eval_dataset": rows.take(6)}
    keywords["data_collator"] = lambda rows: dict(kinds[rows[0]["input_ids"][0]])
    options = options | {"per_device_train_batch_size": 1, "per_device_eval_batch_size": 1}
    options |= {"dataset_kwargs": {"skip_prepare_dataset": True}, "max_steps": 2}
    with launched(group):
        trainer = trainer_of("SFT", folder, keywords=keywords, **options)
        if ranks:
            parallelize(trainer, ranks=ranks)
        return results_of(trainer)


def test_sft_trainer_learns_from_images_as_on_one_process(jobs, tmp_path):
    (expected,) = jobs(1, fine_tunes, tmp_path, None, {})
    for options in ({}, FSDP):
        assert_same_runs(jobs(4, fine_tunes, tmp_path, 4, options)[0], expected)


def refuses(group):
    model = small("gemma3")
    batch = labelled(model, vision_documents(model)[0])
    cp, pixels = parallelize(model, group), batch["pixel_values"]
    with pytest.raises(InputError, match="same batch"):
        cp.shard(batch | {"pixel_values": pixels + group.rank()})
    with pytest.raises(InputError, match=r"has 8 image tokens, but pixel_values gives .* 4"):
        model(**cp.shard(batch | {"pixel_values": pixels[:1]}))
    with pytest.raises(InputError, match=r"images go in cp\.shard's batch"):
        model(**cp.shard({"input_ids": batch["input_ids"]}), pixel_values=pixels)
    with pytest.raises(InputError, match="pixel_values_videos"):
        cp.shard(batch | {"pixel_values_videos": pixels})


def test_bad_batches_are_refused_on_all_ranks(pool):
    pool.run(2, refuses)
