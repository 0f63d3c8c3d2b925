"""Windows without labels, for pre-training."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsz.data.cache import Signals
from jaxsz.data.windows import Rows, WindowIndex
from jaxsz.errors import InputError

PRETRAIN = "pretrain"  # SHIM


def extended(signals: Signals, more: Signals, numbers: Sequence[int]) -> Signals:
    """`signals`, followed by these recordings of `more`, which has the same leads and rate."""
    columns = ("recordings", "lengths", "gaps", "dropouts", "_entries")
    longer = {
        name: (*getattr(signals, name), *(getattr(more, name)[number] for number in numbers))
        for name in columns
    }
    return replace(signals, **longer, skipped=more.skipped, warnings=more.warnings)  # type: ignore[arg-type]


def hold_out(
    index: WindowIndex, rows: Rows, share: float, seed: Sequence[int]
) -> tuple[Rows, Rows]:
    """Splits `rows` into training and validation by patient, or by time if there is only one."""
    if len(rows) and not share:
        return rows, rows[:0]
    patients = index.patients(rows)
    if len(patients) > 1:
        count = min(max(1, round(share * len(patients))), len(patients) - 1)
        held = np.random.default_rng(seed).permutation(patients)[:count]
        is_held = np.isin([each.patient for each in index.signals.recordings], held)
        return rows[~is_held[index.recording[rows]]], rows[is_held[index.recording[rows]]]
    count = max(1, round(share * len(rows)))
    overlapping = (index.grid.length - 1) // index.grid.shift
    if len(rows) <= count + overlapping:
        raise InputError(
            f"There are {len(rows)} window(s) of {index.grid.window_s:g} s to pre-train on, "
            "too few to hold some out. Add recordings, or shorten data.window_s and the forecast."
        )
    return rows[: -count - overlapping], rows[-count:]
