"""Every number of the presets and frameworks that is fitted, and the rows behind it.

Each has its files, its key, the value that the fit pulls it towards, and how far it may stray.

These are fitted by other means:

| Numbers | Rows |
|---|---|
| the other links of dgx-a100, dgx-h100 and dgx-b200 | data/collectives.csv, by fit_links.py |
| ethernet-a100's network.rate | the Attention2D paper's least speed-up on 16 GPUs |
| ethernet64's network.send_rate | that paper's greatest speed-up for 66B |
| FlashAttention 2 on the H100 | its authors' charts |
| those marked in topologies/h100-500w.toml | three rows of data/cache.csv |
"""

from fitting import FRAMEWORKS, Unknown, topology_file

EVERYWHERE = "dgx-a100 dgx-h100 ethernet64"
ALL = "megatron torchtitan deepspeed"


def unknown(presets: str, key: str, prior: float, spread: float = 0.7) -> Unknown:
    return Unknown(tuple((topology_file(name), key) for name in presets.split()), prior, spread)


def kernel_unknowns(preset: str, table: str, forward: float, backward: float) -> list[Unknown]:
    return [
        unknown(preset, f"{table}.forward.efficiency", forward, 0.05),
        unknown(preset, f"{table}.backward.efficiency", backward, 0.05),
        unknown(preset, f"{table}.forward.row_overhead", 3, 0.3),
        unknown(preset, f"{table}.backward.row_overhead", 3, 0.3),
        unknown(preset, f"{table}.backward.key_passes", 3, 0.2),
    ]


def overhead(frameworks: str, key: str, prior: float, spread: float = 0.5) -> Unknown:
    places = tuple((FRAMEWORKS / f"{name}.toml", key) for name in frameworks.split())
    return Unknown(places, prior, spread)


# By fit_attention.py, to the rows of data/attention.csv, kernels.csv and other-attention.csv that
# cases.py does not hold out.
TO_ATTENTION = [
    unknown("dgx-a100", "host.kernel", 30, 0.3),
    unknown("dgx-a100", "host.transfer", 200),
    unknown("dgx-h100 ethernet64 pcie-l20", "host.kernel", 30, 0.3),
    unknown("dgx-h100 ethernet64 pcie-l20", "host.transfer", 200),
    unknown(EVERYWHERE, "attention.merge_passes", 3, 0.1),
    unknown(EVERYWHERE, "attention.staging_passes", 1.5),
    unknown(EVERYWHERE, "gpu.overlap_slowdown", 0.15),
    unknown("dgx-a100 dgx-h100", "node.overlap_slowdown", 0.5),
    unknown("dgx-a100", "network.rate", 23.3, 0.02),
    unknown("dgx-a100", "network.send_rate", 21.7, 0.1),
    unknown("dgx-a100", "attention.forward.softmax_share", 0.11),
    unknown("dgx-h100", "attention.forward.softmax_share", 0.3),
    unknown("dgx-h100", "kernels.cudnn.forward.softmax_share", 0.3, 0.3),
    unknown("dgx-h100", "kernels.cudnn.backward.softmax_share", 0.3, 0.3),
    unknown("dgx-b200", "node.channel_rate", 38, 0.3),
    *kernel_unknowns("dgx-a100", "attention", 0.73, 0.63),
    *kernel_unknowns("dgx-h100", "attention", 0.72, 0.63),
    *kernel_unknowns("dgx-h100", "kernels.cudnn", 0.7, 0.55),
    *kernel_unknowns("dgx-b200", "attention", 0.6, 0.46),
    *kernel_unknowns("dgx-b200", "kernels.flash4", 0.66, 0.52),
    unknown("pcie-a100", "node.root_rate", 14),
    unknown("pcie-a100", "node.root_all_to_all_rate", 9),
    unknown("pcie-l20 pcie-4090", "attention.forward.efficiency", 0.85, 0.05),
    unknown("pcie-l20", "node.root_all_to_all_rate", 9),
    unknown("pcie-l20", "node.channel_rate", 4),
    unknown("pcie-4090", "node.root_rate", 24),
]
# By fit_steps.py, to the timed rows of data/other-steps.csv.
TO_STEPS = [
    unknown("dgx-a100", "gpu.gemm_efficiency", 0.8, 0.05),
    unknown("dgx-h100 ethernet64", "gpu.gemm_efficiency", 0.72, 0.1),
    unknown("dgx-b200", "gpu.gemm_efficiency", 0.62, 0.15),
    unknown("gb200-nvl72", "gpu.gemm_efficiency", 0.59, 0.15),
    unknown("dgx-h100 ethernet64", "gpu.fp8_speedup", 1.8, 0.05),
    unknown("dgx-b200", "gpu.fp8_speedup", 1.9, 0.08),
    overhead("megatron", "elementwise_passes", 1.5),
    overhead("torchtitan", "elementwise_passes", 1.5),
    overhead("deepspeed", "elementwise_passes", 4, 0.25),
    overhead("megatron", "fp8_cast_bytes", 3, 0.3),
    overhead("torchtitan", "fp8_cast_bytes", 5, 0.3),
    overhead(ALL, "tensor_overlap_cost", 0.5, 0.2),
    overhead(ALL, "layer_issue", 3),
    overhead(ALL, "expert_sync", 2),
]
