"""The ten claims of Elango, arXiv 2503.15758, beside our predictions."""

from dataclasses import dataclass

from comparisons import tokens
from simulator import Json, Simulator

RING, NO, OVERLAPPED = "ring-zigzag", "attn2d-no", "attn2d-o"
LENGTHS = [1 << power for power in range(13, 18)]
A100_BATCHES = {"760M": 64, "2.7B": 32, "13B": 16}
H100_LAYERS = {"66B": 8, "175B": 6}
TOLERANCE = 0.2


@dataclass(frozen=True)
class Experiment:
    model: str
    ranks: int
    seq: int
    results: dict[str, Json]

    def step_s(self, algorithm: str) -> float:
        return float(self.results[algorithm]["step_s"])

    def speedup(self, algorithm: str) -> float:
        return self.step_s(RING) / self.step_s(algorithm)


@dataclass(frozen=True)
class Claim:
    number: int
    statement: str
    predicted: str
    hit: bool


def run_experiment(
    simulator: Simulator, topology: str, model: str, ranks: int, seq: int
) -> Experiment:
    algorithms = [RING, NO, OVERLAPPED]
    flags = {"batch": A100_BATCHES.get(model, 16), "zero": 1}
    if model in H100_LAYERS:
        flags["layers"] = H100_LAYERS[model]
    results = simulator.results(
        topology=topology,
        model=model,
        ranks=ranks,
        seq=seq,
        framework="none",
        algorithm=",".join(algorithms),
        **flags,
    )
    return Experiment(model, ranks, seq, dict(zip(algorithms, results, strict=True)))


def a100_experiments(
    simulator: Simulator, ranks: int, topology: str = "ethernet-a100"
) -> list[Experiment]:
    return [run_experiment(simulator, topology, m, ranks, n) for m in A100_BATCHES for n in LENGTHS]


def h100_experiments(
    simulator: Simulator, model: str, topology: str = "ethernet64"
) -> list[Experiment]:
    return [run_experiment(simulator, topology, model, 64, seq) for seq in LENGTHS]


def near(predicted: float, claimed: float) -> bool:
    return abs(predicted / claimed - 1) <= TOLERANCE


def speedup_claim(
    number: int, statement: str, speedups: list[float], least: float = 0, most: float = 0
) -> Claim:
    """A bound that the paper reports is its extreme case, so ours must be near it, not past it."""
    ends = [(min(speedups), least), (max(speedups), most)]
    hit = all(near(ours, theirs) for ours, theirs in ends if theirs)
    return Claim(number, statement, f"{min(speedups):.2f}x to {max(speedups):.2f}x", hit)


def speedups(experiments: list[Experiment], *algorithms: str) -> list[float]:
    return [experiment.speedup(name) for experiment in experiments for name in algorithms]


def overlap_claim(experiments: list[Experiment]) -> Claim:
    losses = sum(e.step_s(OVERLAPPED) > e.step_s(NO) for e in experiments)
    predicted = f"NO wins {losses} of {len(experiments)} cases"
    return Claim(5, "A100: O does not always beat NO", predicted, losses > 0)


def scaling_claims(small: list[Experiment], large: list[Experiment]) -> list[Claim]:
    pairs = [(a, b) for a, b in zip(small, large, strict=True) if a.model == "2.7B"]
    gain = next(a.step_s(NO) / b.step_s(NO) for a, b in pairs if a.seq == LENGTHS[-1])
    slowdowns = [b.step_s(RING) / a.step_s(RING) for a, b in pairs]
    return [
        Claim(6, "2.7B, 128K, 16 to 64 A100: NO gets 1.4x faster", f"{gain:.2f}x", near(gain, 1.4)),
        Claim(
            7,
            "2.7B, 16 to 64 A100: Ring gets slower",
            f"{min(slowdowns):.2f} to {max(slowdowns):.2f} times the time",
            min(slowdowns) > 1,
        ),
    ]


def memory_claim(experiments: list[Experiment]) -> Claim:
    def cases(chosen: list[Experiment]) -> str:
        return ", ".join(f"{e.model} at {tokens(e.seq)} on {e.ranks}" for e in chosen) or "none"

    too_large = [e for e in experiments if not e.results[NO]["fits"]]
    recomputing = [e for e in experiments if e.results[NO]["recompute"] == "full"]
    as_claimed = {(e.model, e.seq) for e in recomputing} == {("13B", n) for n in LENGTHS[-2:]}
    return Claim(
        10,
        "Everything fits; only 13B at 64K and 128K recomputes",
        f"too large: {cases(too_large)}; recomputing: {cases(recomputing)}",
        as_claimed and not too_large,
    )


def claims(simulator: Simulator) -> list[Claim]:
    small, large = a100_experiments(simulator, 16), a100_experiments(simulator, 64)
    h66, h175 = h100_experiments(simulator, "66B"), h100_experiments(simulator, "175B")
    return [
        speedup_claim(1, "16 A100: NO at least 2.4x (fitted)", speedups(small, NO), least=2.4),
        speedup_claim(2, "16 A100: O at least 2.3x", speedups(small, OVERLAPPED), least=2.3),
        speedup_claim(3, "64 A100: NO at least 4x, up to 5x", speedups(large, NO), 4, 5),
        speedup_claim(4, "64 A100: O at least 2.5x", speedups(large, OVERLAPPED), least=2.5),
        overlap_claim(small + large),
        *scaling_claims(small, large),
        speedup_claim(
            8, "64 H100, 66B: up to 8.6x (fitted)", speedups(h66, NO, OVERLAPPED), most=8.6
        ),
        speedup_claim(9, "64 H100, 175B: up to 9.4x", speedups(h175, NO, OVERLAPPED), most=9.4),
        memory_claim(small + large + h66 + h175),
    ]


def speedup_sources(simulator: Simulator) -> list[list[str]]:
    """The 175B stage on 64 GPUs, as the network changes from the paper's to InfiniBand."""
    networks = {
        "ethernet64": "the paper's Ethernet, as fitted",
        "ethernet-uncapped.toml": "the same, if a send were as fast as a collective",
        "infiniband64.toml": "the same GPUs, each on 400 Gb/s InfiniBand",
        "dgx-h100": "`dgx-h100`: 8 nodes of 8, NVSwitch and InfiniBand",
    }
    rows = []
    for topology, description in networks.items():
        experiments = h100_experiments(simulator, "175B", topology)
        best = max(experiments, key=lambda experiment: experiment.speedup(NO))
        ring, ours = best.results[RING], best.results[NO]
        ratios = [ring[name] / ours[name] for name in ("sent_bytes_per_rank", "attention_s")]
        longest = run_experiment(simulator, topology, "175B", 64, 1 << 21)
        ratios += [best.speedup(NO), longest.speedup(NO)]
        rows.append([description, *(f"{ratio:.2f}x" for ratio in ratios)])
    return rows
