"""In a trainer's step, the adapter never makes the host wait for the GPU.

Tensors of the class OnGpu stand for the GPU's: all that is computed from one is one, and what would
read its values on the host is recorded.
"""

import traceback

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")
pytest.importorskip("trl")
pytest.importorskip("peft")

from attn2d.transformers import parallelize  # noqa: E402
from small_models import batch_of, small  # noqa: E402
from trainer_runs import launched, trainer_of  # noqa: E402

READS = ("item", "tolist", "numpy", "cpu", "nonzero", "equal", "__bool__", "__int__", "__float__")
waits = []


class OnGpu(torch.Tensor):
    is_cpu = False

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if name == "to" and set(kwargs or ()) == {"device"}:  # "cpu:0" would copy; "cuda:0" not
            return args[0]
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        masks = (x for x in (indices if isinstance(indices, tuple) else (indices,)))
        if name in READS or any(isinstance(x, cls) and x.dtype == torch.bool for x in masks):
            caller = traceback.extract_stack(limit=2)[0]
            waits.append(f"{name} in {caller.filename}:{caller.lineno}")
        result = super().__torch_function__(function, types, args, kwargs)
        return result.as_subclass(torch.Tensor) if name == "cpu" else result


class Moving(dict):
    def to(self, *_, **__):
        return {
            name: x.clone().as_subclass(OnGpu) if torch.is_tensor(x) else x
            for name, x in self.items()
        }


def our_waits():
    found = [x for x in waits if "/attn2d/t" in x]
    waits.clear()
    return found


def steps(group, folder, name, options, pool):
    with launched(group):
        trainer = trainer_of(name, folder, max_steps=2, **options)
        collate = trainer.data_collator
        trainer.data_collator = lambda rows: Moving(collate(rows))
        parallelize(trainer, pool=pool)
        trainer.train()
    assert waits  # the trainer's own
    return our_waits()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Trainer", {"label_smoothing_factor": 0.1}),
        ("SFT", {"packing": True, "max_length": 40, "experts": True}),
        ("DPO", {}),
    ],
)
def test_a_step_waits_only_where_the_trainer_does(jobs, name, options, tmp_path):
    for pool in (False, True):
        assert jobs(2, steps, tmp_path, name, options, pool) == [[]] * 2


def shards_a_batch_on_the_gpu(group):
    parallelize(small("llama"), group).shard(Moving(batch_of("padded")).to())
    return our_waits()


def test_a_batch_that_only_the_gpu_has_is_waited_for(pool):
    assert all(pool.run(2, shards_a_batch_on_the_gpu))
