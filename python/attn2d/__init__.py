"""Predicts and runs long-context attention split across GPUs.

>>> import attn2d
>>> report = attn2d.simulate(topology="ethernet64", model="175B", seq="128K")
>>> report.results[0].step_s

`attn2d.torch`, `attn2d.transformers` and `attn2d.megatron` are imported only when asked for.
"""

from attn2d.errors import InputError, ReportWarning, RunError
from attn2d.report import Plan, Record, Report, Result, Workload
from attn2d.simulator import deal, plan, simulate, sweep

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Plan",
    "Record",
    "Report",
    "ReportWarning",
    "Result",
    "RunError",
    "Workload",
    "deal",
    "plan",
    "simulate",
    "sweep",
]
