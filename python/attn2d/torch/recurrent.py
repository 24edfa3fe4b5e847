"""Recurrent layers and short convolutions, on the tokens of a ContextParallel plan."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import _disable_current_modes

from attn2d import _core
from attn2d.errors import InputError
from attn2d.torch.choice import guessed_topology
from attn2d.torch.context_parallel import ContextParallel
from attn2d.torch.moves import Move, Side, heads_read
from attn2d.torch.tensors import from_bytes, wide_type

# The log-decay of a token that is put between two documents. It leaves 1e-11 of the state, so that
# any kernel takes a pack in one call. A larger one would make kernels' running sums imprecise.
_FORGET = -25.0


@dataclasses.dataclass(frozen=True)
class RecurrentShape:
    """A head's state S is key_dim x value_dim. A token does S = A S + b k v^T, and reads S^T q.

    Attributes:
        rule: A is a I for "mamba2", a (I - b k k^T) for "delta", and (I - b k k^T) diag(a) for
            "kda". "none" is a convolution alone.
        key_heads: of q and k. Mamba-2 calls them groups, and key_dim its state size.
        conv_width: the tokens that one output of the causal convolution spans.
        hidden: the width of the layer's input and output. With 0, tokens are never regrouped.
    """

    rule: str = "none"
    heads: int = 0
    key_heads: int = 0
    key_dim: int = 0
    value_dim: int = 0
    conv_width: int = 1
    conv_channels: int = 0
    hidden: int = 0


class Kernel(Protocol):
    def __call__(
        self, *inputs: Tensor, heads: slice, state: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Scans consecutive tokens of `scan`'s inputs, which hold these `heads` of the layer.

        Returns the outputs and the last state. States are [batch, heads, key_dim, v's last dim],
        and None is zeros. Mamba-2 is never given one.
        """


class RecurrentLayer:
    """A recurrent layer on the tokens of `plan`: made once for a plan, called by every such layer.

    >>> layer = RecurrentLayer(cp, RecurrentShape("delta", 32, 16, 128, 128, 4, 8192, 2048))
    >>> x = layer.regroup(hidden_states)
    >>> q, k, v = split(layer.convolve(conv, project(x)))
    >>> out = layer.ungroup(project_back(layer.scan(kernel, q, k, v, log_decay, beta)))

    All of it is differentiable, and every rank makes the same calls. Each document starts from a
    zero state. What it sends counts in plan.sent_bytes.

    Attributes:
        way: "summaries" or "heads", as the plan's `recurrent` demands or the cost model chose.
        positions: int64, on the CPU: those of this rank's tokens, once they are regrouped.
    """

    @_disable_current_modes()  # or selective checkpointing would miss its operators the next time
    def __init__(self, plan: ContextParallel, shape: RecurrentShape) -> None:
        settings, choices = plan._settings, plan._peers.choices
        # As for attention, a choice serves all lengths up to the same power of two.
        scale = ((plan.seq - 1).bit_length(), settings.batch, settings.documents is None)
        key = (shape, plan.algorithm, settings.topology, settings.device, scale)
        way = choices.get(key) if settings.recurrent == "auto" else settings.recurrent
        problem = ""
        try:
            native = _core.RecurrentShape(**vars(shape))
        except InputError as error:
            problem = str(error)

        def decide(_: object) -> dict[str, str]:
            return {"way": way or _faster_way(native, plan)}

        self.way: str = plan._peers.agree(vars(shape), problem, None, decide, pure=bool(way))["way"]
        if way is None:
            choices[key] = self.way
        self._own = _core.RecurrentRankPlan(native, plan._schedule, self.way, plan.rank)
        self.shape = shape
        self._plan = plan
        self._runs = self._own.runs or [(0, False, False)]  # or weights would get no gradient
        self._ready: dict[torch.device, tuple[dict[str, Move], list[Tensor]]] = {}
        with torch.inference_mode(False):
            self.positions = from_bytes(self._own.tokens.positions())

    def regroup(self, x: Tensor) -> Tensor:
        """From the plan's positions to this layer's, for x of [batch, tokens, hidden].

        They are as many, and differ only where the plan's runs are too short, as cyclic ones are.
        """
        return self._move_rows("regroup", x)

    def ungroup(self, x: Tensor) -> Tensor:
        """The inverse of `regroup`."""
        return self._move_rows("ungroup", x)

    def convolve(self, convolution: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """`convolution` is causal, and takes consecutive tokens of [batch, tokens, channels]."""
        self._check("x", x, self.shape.conv_channels)
        moves, (sources, results, targets) = self._prepared(x.device)
        if "halos" not in moves:
            return convolution(x if x.shape[1] else pad(x, (0, 0, 0, 1)))[:, : x.shape[1]]
        halos = pad(self._move_rows("halos", x), (0, 0, 0, 1))
        starts = convolution(halos.index_select(1, sources)).index_select(1, results)
        return convolution(x).index_copy(1, targets, starts) if x.shape[1] else starts

    def scan(
        self,
        kernel: Kernel,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        log_decay: Tensor,
        beta: Tensor | None = None,
    ) -> Tensor:
        """This rank's outputs, like v. The kernel gets the same tensors, the last two in fp32.

        Args:
            q, k: [batch, tokens, key_heads, key_dim].
            v: [batch, tokens, heads, value_dim].
            log_decay: log a: [batch, tokens, heads], and for "kda" [..., key_dim].
            beta: b: [batch, tokens, heads]. For "mamba2" the kernel finds it from the decay.
        """
        shape = self.shape
        if shape.rule == "none" or (beta is None) != (shape.rule == "mamba2"):
            raise InputError(
                f'scan takes beta for "delta" and "kda", not "mamba2"; this is {shape}'
            )
        self._check("q", q, shape.key_heads, shape.key_dim)
        self._check("k", k, shape.key_heads, shape.key_dim)
        self._check("v", v, shape.heads, shape.value_dim)
        self._check("log_decay", log_decay, shape.heads, *[shape.key_dim] * (shape.rule == "kda"))
        gates = [log_decay]
        if beta is not None:
            self._check("beta", beta, shape.heads)
            gates.append(beta)
        inputs = [q, k, v, *(gate.to(wide_type(gate.dtype)) for gate in gates)]
        sizes = [size for size, _, _ in self._runs]
        runs = list(zip(*(torch.split(x, sizes, dim=1) for x in inputs), strict=True))
        whole = [i for i, (_, *cuts) in enumerate(self._runs) if not any(cuts)]
        shared = [i for i, (_, *cuts) in enumerate(self._runs) if any(cuts)]
        # These go first, so that a rank which has many does not start on them after a wait.
        done = _scan_documents(kernel, [runs[i] for i in whole], slice(0, shape.heads))
        outputs, rest = dict(zip(whole, done, strict=True)), []
        if "to heads" in self._prepared(v.device)[0]:
            split = self._by_heads if self.way == "heads" else self._by_summaries
            *done, nothing = split(kernel, inputs, {i: runs[i] for i in shared})
            outputs |= zip(shared, done, strict=True)
            rest = [nothing]  # has no tokens, and makes this rank's backward pass join the others'
        return torch.cat([*(outputs[i] for i in range(len(runs))), *rest], dim=1)

    def _by_heads(
        self, kernel: Kernel, inputs: list[Tensor], runs: dict[int, Sequence[Tensor]]
    ) -> Sequence[Tensor]:
        moves = self._prepared(inputs[0].device)[0]
        there, group = moves["to heads"], self.shape.heads // self.shape.key_heads
        if len(runs) < len(self._runs):
            parts = zip(*runs.values(), [x[:, :0] for x in inputs], strict=True)
            inputs = [torch.cat(part, dim=1) for part in parts]
        q, k, v, *gates = there(*inputs, groups=(group, group))
        begin, end = there.target.heads
        if len(heads_read((begin, end), group)) > 1 and (begin % group or end % group):
            q, k = (
                x.repeat_interleave(group, 2).narrow(2, begin % group, end - begin) for x in (q, k)
            )
        if begin < end:
            documents = (
                torch.split(x, self._own.shared_documents, dim=1) for x in (q, k, v, *gates)
            )
            outputs = _scan_documents(kernel, list(zip(*documents, strict=True)), slice(begin, end))
            v = torch.cat([*outputs], dim=1)
        (out,) = moves["from heads"](v)
        return torch.split(out, [*(self._runs[i][0] for i in runs), 0], dim=1)

    def _by_summaries(
        self, kernel: Kernel, inputs: list[Tensor], runs: dict[int, Sequence[Tensor]]
    ) -> Sequence[Tensor]:
        shape, v = self.shape, inputs[2]
        moves = self._prepared(v.device)[0]
        side = 1 if shape.rule == "mamba2" else shape.key_dim
        wide = wide_type(v.dtype)
        transitions = [v.new_empty((len(v), 0, shape.heads, side, side), dtype=wide)]
        ends = [v.new_empty((len(v), 0, shape.heads, shape.key_dim, shape.value_dim), dtype=wide)]
        outputs, readers = {}, {}
        for index, run in runs.items():
            _, continues, is_continued = self._runs[index]
            if continues:
                summarize = _summarize_scalar if shape.rule == "mamba2" else _summarize_delta
                outputs[index], readers[index], transition, end = summarize(kernel, *run)
            else:
                outputs[index], end = kernel(*run, heads=slice(0, shape.heads), state=None)
                transition = end.new_zeros((len(v), shape.heads, side, side))
            if is_continued:
                transitions.append(transition[:, None].to(wide))
                ends.append(end[:, None].to(wide))
        summaries = moves["to heads"](torch.cat(transitions, 1), torch.cat(ends, 1), follows=inputs)
        with torch.autocast(v.device.type, enabled=False):
            (states,) = moves["from heads"](_fold(*summaries))
        for (index, read), state in zip(readers.items(), states.unbind(1), strict=True):
            outputs[index] = outputs[index] + read(state)
        return [x.to(v.dtype) for x in (*outputs.values(), states[:, :0, :, 0])]

    def _move_rows(self, stage: str, x: Tensor) -> Tensor:
        self._check("x", x, *x.shape[2:])
        move = self._prepared(x.device)[0].get(stage)
        return move(x[:, :, None])[0].squeeze(2) if move else x

    def _check(self, name: str, x: Tensor, *rest: int) -> None:
        expected = [*x.shape[:1], len(self.positions), *rest]
        if list(x.shape) != expected:
            raise InputError(f"{name} is {list(x.shape)}, but the layer is for {expected}")

    def _prepared(self, device: torch.device) -> tuple[dict[str, Move], list[Tensor]]:
        """The moves by stage, and the tables of the convolution's windows."""
        if device not in self._ready:
            plan = self._plan
            with _disable_current_modes(), torch.inference_mode(False):
                everyone = plan._peers.everyone(device) if plan.ranks > 1 else None
                link = (plan.rank, everyone, plan._count_sent)
                moves = {
                    stage: Move(Side(source, device), Side(target, device), *link)
                    for stage, (source, target) in self._own.moves.items()
                }
                windows = [from_bytes(x).to(device, non_blocking=True) for x in self._own.windows]
            self._ready[device] = (moves, windows)
        return self._ready[device]


def _faster_way(shape: _core.RecurrentShape, plan: ContextParallel) -> str:
    settings = plan._settings
    if plan.ranks == 1:
        return "summaries"  # neither does anything
    if settings.topology is not None:
        return _core.choose_way(shape, plan._schedule, settings.topology, None)
    gpu = None if settings.device == "cpu" else torch.cuda.get_device_name()
    _, text = guessed_topology(gpu, plan._peers.ranks_per_node)
    return _core.choose_way(shape, plan._schedule, "guess", text)


def _scan_documents(
    kernel: Kernel, documents: Sequence[Sequence[Tensor]], heads: slice
) -> Sequence[Tensor]:
    """Each one's outputs from its inputs, in one call of the kernel."""
    if not documents:
        return []
    first = documents[0]
    if len(documents) == 1 and first[0].shape[1]:
        return [kernel(*first, heads=heads, state=None)[0].to(first[2].dtype)]
    separator = [x.new_zeros((len(x), 1, *x.shape[2:])) for x in first]
    separator[3].fill_(_FORGET)
    pack = [part for document in documents for part in (document, separator)]
    inputs = (torch.cat(parts, dim=1) for parts in zip(*pack, strict=True))
    out = kernel(*inputs, heads=heads, state=None)[0].to(first[2].dtype)
    return torch.split(out, [part[0].shape[1] for part in pack], dim=1)[::2]


# Of a run that starts from a state S which is not known yet: its outputs from zero, what S adds to
# them, and the M and E of its last state, M S + E.
_Summary = tuple[Tensor, Callable[[Tensor], Tensor], Tensor, Tensor]


def _summarize_delta(kernel: Kernel, *run: Tensor) -> _Summary:
    """From the state [0 | I], and with as many zeros after v, the last state is [E | M]."""
    q, k, v, *gates = run
    batch, _, heads, value_dim = v.shape
    widths = [value_dim, key_dim := k.shape[-1]]
    identity = torch.eye(key_dim, dtype=wide_type(v.dtype), device=v.device)
    start = pad(identity, (value_dim, 0)).repeat(batch, heads, 1, 1)
    wide, last = kernel(q, k, pad(v, (0, key_dim)), *gates, heads=slice(0, heads), state=start)
    (out, reads), (end, transition) = (
        torch.split(wide, widths, dim=-1),
        torch.split(last, widths, dim=-1),
    )

    def read(state: Tensor) -> Tensor:
        return torch.einsum("bthk,bhkv->bthv", reads, state.to(reads.dtype))

    return out, read, transition, end


def _summarize_scalar(kernel: Kernel, *run: Tensor) -> _Summary:
    q, _, v, log_decay = run
    out, end = kernel(*run, heads=slice(0, v.shape[2]), state=None)
    left = log_decay.cumsum(1).exp()[..., None]

    def read(state: Tensor) -> Tensor:
        by_group = torch.unflatten(state.to(q.dtype), 1, (q.shape[2], -1))
        return left * torch.einsum("btgk,bghkv->btghv", q, by_group).flatten(2, 3)

    return out, read, left[:, -1, ..., None], end


def _fold(transitions: Tensor, ends: Tensor) -> Tensor:
    """S_j = M_j S_(j-1) + E_j along dim 1, from zero, in steps whose number grows as its log."""
    count = ends.shape[1]
    if count == 1:
        return ends
    times = torch.mul if transitions.shape[-1] == 1 else torch.matmul
    first, second = slice(0, count - 1, 2), slice(1, count, 2)
    later = transitions[:, second]
    odd = _fold(times(later, transitions[:, first]), times(later, ends[:, first]) + ends[:, second])
    states = ends.clone()
    states[:, 1::2] = odd
    states[:, 2::2] += times(transitions[:, 2::2], odd[:, : (count - 1) // 2])
    return states
