"""Makes a trainer count each group of ranks as one process, or replica of the model.

This is the only file that reaches into the trainer's and accelerate's state.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from accelerate.utils import recursively_apply, send_to_device
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, IterableDataset
from torch.utils.data._utils.pin_memory import pin_memory

from attn2d import InputError
from attn2d.transformers.host import keep_host_copies

# These read the number of processes, and deal out data by it.
BY_REPLICA = (
    *("get_train_dataloader", "get_eval_dataloader", "get_test_dataloader"),
    "get_total_train_batch_size",
)


@contextmanager
def replaced(owner: object, **attributes: object) -> Iterator[None]:
    """On this one object. Its class, and so all others of it, stay as they are."""
    before = {name: vars(owner)[name] for name in attributes if name in vars(owner)}
    vars(owner).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            vars(owner).pop(name, None)
        vars(owner).update(before)


class Replicas:
    """A replica is `ranks` neighbours, so that it lies within a node where it can."""

    def __init__(self, trainer: Any, ranks: int | None, pool: int) -> None:  # noqa: ANN401
        """`pool` neighbouring replicas share their work; True is all."""
        job = trainer.accelerator.num_processes
        ranks = (1 if pool else job) if ranks is None else ranks
        if not isinstance(ranks, int) or ranks < 1 or job % ranks:
            raise InputError(f"ranks is {ranks!r}; it must divide the job's processes ({job})")
        pooled = job // ranks if pool is True else pool or 1
        if not isinstance(pooled, int) or pooled < 1 or job // ranks % pooled:
            raise InputError(
                f"pool is {pool!r}; it must be True, or divide {job // ranks} replicas"
            )
        self.pooled_ranks = ranks if pool else None
        self._trainer = trainer
        self._ranks, self._count = ranks, job // ranks
        self._index, self._member = divmod(trainer.accelerator.process_index, ranks)
        self.group: Any = None  # that shares attention
        self._across: Any = None  # one rank of each replica
        if job > 1:
            everyone = torch.arange(job)
            self.group, self._across = (
                dist.new_subgroups_by_enumeration(members.tolist())[0]
                for members in (everyone.view(-1, ranks * pooled), everyone.view(-1, ranks).T)
            )
        elif dist.is_initialized() and dist.get_world_size() > 1:
            raise InputError("the trainer runs on its own, though the job has several processes")

    @contextmanager
    def as_processes(self) -> Iterator[None]:
        """Not for good: wrapping, saving and resuming must know every process."""
        trainer = self._trainer
        speaks = trainer.is_world_process_zero()
        with ExitStack() as views:
            views.enter_context(replaced(trainer, is_world_process_zero=lambda: speaks))
            for owner, name in (
                (trainer.accelerator, "state"),
                (trainer.args, "distributed_state"),
            ):
                state = copy.copy(getattr(owner, name))  # all others share one __dict__
                state.num_processes, state.process_index = self._count, self._index
                views.enter_context(replaced(owner, **{name: state}))
            yield

    @contextmanager
    def installed(self) -> Iterator[None]:
        trainer, accelerator = self._trainer, self._trainer.accelerator
        count_flops = trainer.floating_point_ops
        for_metrics = partial(self._gather_for_metrics, accelerator.gather_for_metrics)
        objects = trainer.args.eval_use_gather_object
        with (
            replaced(
                accelerator,
                gather=self._gather,
                gather_for_metrics=for_metrics,
                reduce=partial(self._reduce, accelerator.reduce),
                prepare_data_loader=partial(self._prepare_loader, accelerator.prepare_data_loader),
            ),
            replaced(
                trainer,
                gather_function=partial(for_metrics, use_gather_object=objects),
                floating_point_ops=lambda inputs: count_flops(inputs) / self._ranks,
                **{name: self._by_replica(getattr(trainer, name)) for name in BY_REPLICA},
                _eval_dataloaders={},  # those of persistent workers, which deal by process
            ),
        ):
            yield

    def _by_replica(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def by_replica(*args: object, **kwargs: object) -> object:
            with self.as_processes():
                return method(*args, **kwargs)

        return by_replica

    def _gather(self, tensor: object) -> object:
        def gathered(x: torch.Tensor) -> torch.Tensor:
            if self._count == 1:
                return x
            x = x.detach().reshape(x.shape or 1).contiguous()
            pieces = [torch.empty_like(x) for _ in range(self._count)]
            dist.all_gather(pieces, x, group=self._across)
            return torch.cat(pieces)

        return recursively_apply(gathered, tensor, error_on_other_type=True)

    def _gather_for_metrics(
        self, gather: Callable[..., Any], input_data: object, use_gather_object: bool = False
    ) -> object:
        if not use_gather_object and all(map(torch.is_tensor, tree_leaves(input_data))):
            return gather(input_data)  # through _gather
        return gather([] if self._member else input_data, use_gather_object=True)

    def _reduce(
        self, reduce: Callable[..., Any], tensor: object, reduction: str = "sum", scale: float = 1.0
    ) -> object:
        if reduction == "sum" and self._member:
            tensor = recursively_apply(torch.zeros_like, tensor)
        return reduce(tensor, reduction, scale)

    def _prepare_loader(
        self,
        prepare: Callable[..., Any],
        data_loader: DataLoader[Any],
        device_placement: bool | None = None,
        **options: object,
    ) -> object:
        accelerator = self._trainer.accelerator
        if getattr(data_loader, "_is_accelerate_prepared", False):
            return prepare(data_loader)
        loader = copy.copy(data_loader)
        if accelerator.device_placement if device_placement is None else device_placement:
            loader.collate_fn = partial(_collate, loader.collate_fn)
        # accelerate's dispatcher counts processes for itself. Each replica's pick of one stream
        # gives the same batches.
        if (
            isinstance(loader.dataset, IterableDataset)
            and accelerator.dispatch_batches is not False
        ):
            vars(loader)["dataset"] = _OneStream(loader.dataset)
        with self.as_processes(), replaced(accelerator.dataloader_config, dispatch_batches=False):
            return prepare(loader, device_placement=device_placement, **options)


class _OneStream(IterableDataset[Any]):
    """Hides that a dataset has files, which accelerate would deal out, however uneven they are."""

    def __init__(self, dataset: Any) -> None:  # noqa: ANN401
        self._dataset = dataset

    def __iter__(self) -> Iterator[Any]:
        yield from self._dataset

    def __len__(self) -> int:
        return len(self._dataset)

    def set_epoch(self, epoch: int) -> None:
        if hasattr(self._dataset, "set_epoch"):
            self._dataset.set_epoch(epoch)


def _collate(collate: Callable[..., Any], rows: object) -> object:
    batch = collate(rows)
    return _Collated(batch) if isinstance(batch, Mapping) else batch


@dataclass
class _Collated:
    """A batch on its way to the GPU. The loader calls both methods, and yields the plain batch."""

    batch: Any

    def pin_memory(self) -> "_Collated":
        return _Collated(pin_memory(self.batch))  # type: ignore[no-untyped-call]

    def to(self, device: torch.device, non_blocking: bool = False) -> object:
        on_host = dict(self.batch)  # a BatchEncoding moves in place
        moved = send_to_device(self.batch, device, non_blocking)
        keep_host_copies(moved, on_host)
        return moved
