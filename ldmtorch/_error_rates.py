"""Pooling the errors of the passages that a recogniser heard, for `speech` and for `training`."""

from collections.abc import Mapping, Sequence
from typing import Any


def error_rates(passages: Sequence[Mapping[str, Any]], *, capped: bool = False) -> dict[str, float | None]:
    """`wer` and `cer` in percent. If `capped`, no passage counts as more than wholly wrong."""
    rates = {}
    for key, unit in (("wer", "word"), ("cer", "character")):
        counts = [(each[f"{unit}_errors"], each[f"{unit}s"]) for each in passages]
        errors, total = sum(min(pair) if capped else pair[0] for pair in counts), sum(n for _, n in counts)
        rates[key] = 100 * errors / total if total else None
    return rates
