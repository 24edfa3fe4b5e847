"""RecurrentLayer on every layout, against a token-by-token scan of each document in fp64."""

import pytest

torch = pytest.importorskip("torch")

from attn2d import InputError  # noqa: E402
from attn2d.torch import ContextParallel, RecurrentLayer, RecurrentShape  # noqa: E402

HEADS, KEY_HEADS, KEY_DIM, VALUE_DIM, WIDTH = 6, 2, 3, 2, 4
SPLIT = [KEY_HEADS * KEY_DIM] * 2 + [HEADS * VALUE_DIM]
CHANNELS = sum(SPLIT)


def scan_by_token(q, k, v, log_decay, beta=None, *, heads, state):
    q, k = (x.repeat_interleave(v.shape[2] // k.shape[2], dim=2) for x in (q, k))
    state = v.new_zeros(len(v), v.shape[2], k.shape[3], v.shape[3]) if state is None else state
    outputs = []
    for t in range(v.shape[1]):
        state = state * log_decay[:, t].exp().view(*state.shape[:2], -1, 1)
        key, value = k[:, t, ..., None], v[:, t, :, None]
        if beta is None:  # with a weight for each head, as Mamba-2's kernel has
            state = state + key * value * torch.arange(1, HEADS + 1)[heads, None, None]
        else:
            state = state + beta[:, t, :, None, None] * key * (value - key.mT @ state)
        outputs.append((q[:, t, :, None] @ state).squeeze(2))
    return torch.stack(outputs, dim=1), state


def layer_of(rule, x, weight, convolve, scan):
    def convolution(rows):
        padded = torch.nn.functional.pad(rows.mT, (WIDTH - 1, 0))
        return torch.conv1d(padded, weight, groups=CHANNELS).mT.tanh()

    q, k, v = convolve(convolution, x).split(SPLIT, dim=2)
    q, k = (y.unflatten(2, (KEY_HEADS, KEY_DIM)) / 2 for y in (q, k))
    decay = -0.2 * x[..., : HEADS * KEY_DIM].unflatten(2, (HEADS, KEY_DIM)).sigmoid()
    gates = [decay if rule == "kda" else decay[..., 0]]
    gates += [] if rule == "mamba2" else [x[..., -HEADS:].sigmoid()]
    return scan(q, k, v.unflatten(2, (HEADS, VALUE_DIM)), *gates).flatten(2)


def results(out, d_out, x, weight):
    return out, *torch.autograd.grad(out, (x, weight), d_out)


def compare(group, algorithm, documents, hidden):
    torch.manual_seed(0)
    seq = sum(documents)
    x, d_out = (torch.randn(2, seq, n, dtype=torch.float64) for n in (CHANNELS, SPLIT[2]))
    weight = torch.randn(CHANNELS, 1, WIDTH, dtype=torch.float64, requires_grad=True)
    x.requires_grad_()

    def scan_whole(*inputs):
        return scan_by_token(*inputs, heads=slice(None), state=None)[0]

    regrouped = False
    for rule in ("mamba2", "delta", "kda"):
        alone = [
            layer_of(rule, part, weight, lambda f, rows: f(rows), scan_whole)
            for part in x.split(documents, dim=1)
        ]
        expected = results(torch.cat(alone, dim=1), d_out, x, weight)
        shape = RecurrentShape(rule, HEADS, KEY_HEADS, KEY_DIM, VALUE_DIM, WIDTH, CHANNELS, hidden)
        for way in ("summaries", "heads"):
            cp = ContextParallel(seq, 2, 2, 8, group, algorithm, documents=documents, recurrent=way)
            layer = RecurrentLayer(cp, shape)
            regrouped |= not torch.equal(layer.positions, cp.positions)
            own = cp.shard(x).detach().requires_grad_()

            def scan(*inputs, layer=layer):
                return layer.scan(scan_by_token, *inputs)

            out = layer.ungroup(layer_of(rule, layer.regroup(own), weight, layer.convolve, scan))
            found = results(out, cp.shard(d_out), own, weight)
            torch.distributed.all_reduce(found[2], group=group)
            wanted = (cp.shard(expected[0]), cp.shard(expected[1]), expected[2])
            torch.testing.assert_close(found, wanted, rtol=1e-8, atol=1e-8)
    return regrouped, cp.sent_bytes


@pytest.mark.parametrize(
    ("ranks", "algorithm", "documents", "hidden", "regroups"),
    [
        (1, "ring", [5, 1, 3], CHANNELS, False),
        (3, "ring-zigzag", [23], CHANNELS, False),
        (4, "ring-zigzag", [1, 2, 13, 1, 6], CHANNELS, True),  # each document has its own zigzag
        (4, "ring-zigzag", [1, 2, 13, 1, 6], 0, False),
        (4, "ring", [3], CHANNELS, False),  # an empty shard, and halos from several ranks
        (4, "ring-striped", [14, 1, 2, 6], CHANNELS, True),
        (2, "ring-striped", [7, 2], 0, False),
        (4, "attn2d-packed:link-cost=1", [2, 29, 1, 3, 5], CHANNELS, None),
    ],
)
def test_matches_each_document_alone(pool, ranks, algorithm, documents, hidden, regroups):
    found = pool.run(ranks, compare, algorithm, documents, hidden)
    assert regroups in (None, any(regrouped for regrouped, _ in found))
    assert any(sent for _, sent in found) == (ranks > 1)


def test_documents_that_lie_on_one_rank_send_nothing(pool):
    assert pool.run(2, compare, "ring", [1, 3, 4], CHANNELS) == [(False, 0)] * 2


def make_unlike_layers(group):
    cp = ContextParallel(8, 2, 2, 8, group, "ring")
    with pytest.raises(InputError, match="conv_width is 2 on rank 0 but 3 on rank 1"):
        RecurrentLayer(cp, RecurrentShape(conv_width=2 + cp.rank))
    for shape, words in (
        (RecurrentShape("detla", 2, 2, 2, 2), "did you mean 'delta'"),
        (RecurrentShape("delta", 3, 2, 2, 2), "key_heads must divide heads"),
    ):
        with pytest.raises(InputError, match=words):
            RecurrentLayer(cp, shape)
    layer = RecurrentLayer(cp, RecurrentShape(conv_width=2, conv_channels=3))
    with pytest.raises(InputError, match=r"x is \[1, 8, 3\], but the layer is for \[1, 4, 3\]"):
        layer.convolve(torch.relu, torch.zeros(1, 8, 3))


def test_bad_input_is_named_on_every_rank(pool):
    pool.run(2, make_unlike_layers)


def chosen_way(group, seq, topology):
    cp = ContextParallel(seq, 16, 2, 256, group, "ring-zigzag", topology=topology)
    return RecurrentLayer(cp, RecurrentShape("delta", 32, 16, 128, 128, 4, 8192, 2048)).way


def test_the_cost_model_chooses_the_way(pool):
    assert pool.run(4, chosen_way, 65536, "pcie-4090") == ["summaries"] * 4
    # A summary is as large as 170 tokens.
    assert pool.run(4, chosen_way, 64, "pcie-4090") == ["heads"] * 4
