"""Windows without labels, for pre-training."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsz.data.cache import Signals
from jaxsz.data.windows import Rows, WindowIndex, Windowing, index_windows
from jaxsz.errors import InputError

PRETRAIN = "pretrain"
"""The kind of a stage that needs no labels, and the task of its windows."""


def unlabelled_windows(signals: Signals, windowing: Windowing) -> WindowIndex:
    """An index of every usable window, all in one class. Annotated seizures are ignored."""
    blank = tuple(replace(recording, seizures=()) for recording in signals.recordings)
    index = index_windows(replace(signals, recordings=blank), windowing, "detection", str)
    return replace(index, task=PRETRAIN, classes=("unlabelled",))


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
    overlapping = (index.windowing.length - 1) // index.windowing.shift
    if len(rows) <= count + overlapping:
        raise InputError(
            f"There are {len(rows)} window(s) of {index.windowing.window_s:g} s to pre-train on, "
            "too few to hold some out. Add recordings, or shorten data.window_s and the forecast."
        )
    return rows[: -count - overlapping], rows[-count:]
