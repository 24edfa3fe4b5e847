"""Quantities as people read and type them."""

import re

BINARY_SUFFIXES = {"M": 1 << 20, "K": 1 << 10}
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
BYTE_UNITS = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3, "B": 1.0}


def unit_for(value: float, units: dict[str, float]) -> tuple[str, float]:
    """The largest unit that `value` reaches, and its size."""
    return next((unit for unit in units.items() if value >= 0.9995 * unit[1]), [*units.items()][-1])


def short_number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def quantity_text(value: float, units: dict[str, float]) -> str:
    name, size = unit_for(value, units)
    return f"{short_number(value / size)} {name}"


def tokens_text(count: float) -> str:
    for suffix, size in BINARY_SUFFIXES.items():
        if count >= size and count % size == 0:
            return f"{count / size:.0f}{suffix}"
    return f"{count:,.0f}"


def parse_count(text: str) -> float | None:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([KM]?)", text.upper())
    return float(match[1]) * BINARY_SUFFIXES.get(match[2], 1) if match else None
