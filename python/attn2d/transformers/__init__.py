"""Context parallelism for the models and trainers of Hugging Face transformers and TRL."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

from torch import nn

from attn2d import InputError
from attn2d.torch.settings import Group, process_group
from attn2d.transformers.parallel import ParallelModel

if TYPE_CHECKING:  # importing a trainer takes seconds, and needs accelerate
    from transformers import Trainer

    from attn2d.transformers.trainer import ParallelTrainer

__all__ = ["ParallelModel", "parallelize"]


@overload
def parallelize(
    model: nn.Module,
    group: Group = None,
    algorithm: str = "auto",
    **options: Any,  # noqa: ANN401
) -> ParallelModel: ...
@overload
def parallelize(
    model: Trainer,
    *,
    ranks: int | None = None,
    pool: int = False,
    algorithm: str = "auto",
    **options: Any,  # noqa: ANN401
) -> ParallelTrainer: ...
def parallelize(
    model: nn.Module | Trainer,
    group: Group = None,
    algorithm: str = "auto",
    *,
    ranks: int | None = None,
    pool: int = False,
    keep_attention: bool = False,
    **options: Any,
) -> ParallelModel | ParallelTrainer:
    """Makes several ranks share each sequence of a trainer, or of a model.

        attn2d.transformers.parallelize(trainer, ranks=8)  # Trainer, SFTTrainer or DPOTrainer
        trainer.train()

    `ranks` neighbours (the whole job, if None) share each batch. A job of W processes then logs,
    evaluates and updates as the unchanged trainer does on W / ranks. With `pool=True`, all
    replicas share the work of their batches, or so many if it is a number; `ranks` is then 1 unless
    given.

        cp = attn2d.transformers.parallelize(model)  # for a loop of your own
        loss = model(**cp.shard(batch)).loss

    The mean over `group` (the whole job, if None) of the loss, and of each gradient, is one
    process's; DDP and FSDP take that mean.

    With `keep_attention`, a layer that checkpointing runs again reuses its attention's results.

    `options`, such as `topology`, go to `attn2d.torch.ContextParallel`. The model first runs on a
    few tokens. If sharding would change its results, attn2d.InputError names the cause. A model on
    the meta device or under FSDP is tried at its first batch.
    """
    options |= {"algorithm": algorithm, "keep_attention": keep_attention}
    if isinstance(model, nn.Module):
        if ranks is not None or pool:
            raise InputError(
                "ranks= and pool= are for a trainer; give a model its group, and call cp.shard or "
                "cp.pool"
            )
        return ParallelModel(model, process_group(group), options)
    if group is not None:
        raise InputError("a trainer takes no group; say how many share a batch, as in ranks=8")
    from attn2d.transformers.trainer import ParallelTrainer

    return ParallelTrainer(model, ranks, pool, options)
