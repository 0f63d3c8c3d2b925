"""The public scorers, which check and sort plain lists and arrays before they score them."""

from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsz.errors import InputError
from jaxsz.scoring import nedc
from jaxsz.scoring.files import EventFile, score_files
from jaxsz.scoring.nedc import Counts, Spans
from jaxsz.scoring.ranking import Ranking

Events = Sequence[Any]


def score_events(
    reference: Events,
    hypothesis: Events,
    duration_s: float | Sequence[float],
    *,
    patients: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Every event score of one recording, or pooled over several.

    Args:
        reference: The seizures, each as `(onset_s, offset_s)` or a `Seizure`, in any order. Those
            that overlap or touch count as one. For several recordings, such a list for each.
        hypothesis: The alarms, in the same way. A third item, as `find_alarms` gives, is ignored.
        duration_s: The recording's length, or a list with that of each recording.
        patients: For several recordings, the patient of each, since SzCORE's scores are means over
            patients. By default each recording has a patient of its own.

    Returns:
        What `jaxsz score --json` prints: `ovlp`, `taes` and `epoch`, each with its counts and
        rates, and `margin`, `latency`, `szcore` and `warnings`. What is undefined is NaN.

    Raises:
        InputError: An event is no pair of times, is reversed or starts after the recording's end,
            or the lists differ in length.
    """
    durations_s: Any = duration_s
    if isinstance(duration_s, Real):
        reference, hypothesis, durations_s = [reference], [hypothesis], [duration_s]
    if np.ndim(durations_s) != 1 or not len(durations_s):
        raise InputError(f"duration_s is {duration_s!r:.60}. Give seconds, or a list of those.")
    names = range(len(durations_s)) if patients is None else patients
    if not len(reference) == len(hypothesis) == len(durations_s) == len(names):
        raise InputError(
            f"There are {len(durations_s)} duration(s), so reference, hypothesis and any patients "
            "must each have as many items: one for each recording."
        )
    pairs = []
    for number, (seconds, patient) in enumerate(zip(durations_s, names, strict=True)):
        if not isinstance(seconds, Real) or not 0 < float(seconds) < np.inf:
            raise InputError(f"duration_s holds {seconds!r}. Give each recording's seconds.")
        truth, alarms = (
            EventFile(
                Path(what := f"{side} {number}"),
                [(on, off, "seiz") for on, off in _spans(events[number], what).tolist()],
                float(seconds),
                str(patient),
            )
            for side, events in (("reference", reference), ("hypothesis", hypothesis))
        )
        pairs.append((truth, alarms))
    return {key: value for key, value in score_files(pairs).items() if key != "per_type"}


def ovlp(reference: Events, hypothesis: Events) -> Counts:
    """NEDC's any-overlap rule: a touched seizure is a hit, and an alarm that touches none is false.

    Args:
        reference: One recording's seizures, as for `score_events`.
        hypothesis: Its alarms.
    """
    return nedc.ovlp(_spans(reference, "reference"), _spans(hypothesis, "hypothesis"))


def taes(reference: Events, hypothesis: Events) -> Counts:
    """NEDC's time-aligned event scoring, whose counts are fractions of a seizure's length.

    Args:
        reference: One recording's seizures, as for `score_events`.
        hypothesis: Its alarms.
    """
    return nedc.taes(_spans(reference, "reference"), _spans(hypothesis, "hypothesis"))


def epoch(reference: Events, hypothesis: Events) -> Counts:
    """NEDC's epoch scoring, which compares the annotations in the middle of every quarter second.

    Args:
        reference: One recording's seizures, as for `score_events`.
        hypothesis: Its alarms.
    """
    return nedc.epoch(_spans(reference, "reference"), _spans(hypothesis, "hypothesis"))


def auroc(labels: ArrayLike, scores: ArrayLike) -> float:
    """The chance that a seizure window outscores a background one. Ties count half.

    Args:
        labels: For each window, 1 or True for a seizure and 0 or False for background.
        scores: For each window, a finite number that is higher for a likelier seizure.

    Returns:
        NaN unless both classes occur.
    """
    return float(_ranking(labels, scores).auroc())


def auprc(labels: ArrayLike, scores: ArrayLike) -> float:
    """The average precision of the seizure class.

    Args:
        labels: As for `auroc`.
        scores: As for `auroc`.

    Returns:
        NaN unless both classes occur.
    """
    return float(_ranking(labels, scores).auprc())


def _spans(events: Events, what: str) -> Spans:
    try:
        pairs = [(x.onset_s, x.offset_s) if hasattr(x, "onset_s") else x[:2] for x in events]
        times_s = np.array(pairs, float).reshape(len(pairs), 2)
    except (TypeError, ValueError, IndexError, KeyError):
        raise InputError(
            f"The {what} is {events!r:.60}. List each event as (onset_s, offset_s)."
        ) from None
    if (bad := ~np.isfinite(times_s).all(axis=1) | (times_s[:, 1] < times_s[:, 0])).any():
        raise InputError(
            f"The {what} has the event {times_s[bad][0].tolist()}. Give its onset and then its "
            "offset, in seconds."
        )
    return nedc.fuse(times_s.tolist())


def _ranking(labels: ArrayLike, scores: ArrayLike) -> Ranking:
    labels, scores = np.asarray(labels), np.asarray(scores)
    if labels.ndim != 1 or labels.shape != scores.shape:
        raise InputError(
            f"labels and scores have the shapes {labels.shape} and {scores.shape}. Give one of "
            "each for every window."
        )
    if not np.isin(labels, (0, 1)).all():
        raise InputError("labels must be 1 for a seizure and 0 for background.")
    if scores.dtype.kind not in "biuf" or not np.isfinite(scores).all():
        raise InputError("scores must be finite numbers. Leave out the windows that have none.")
    return Ranking.of(scores.astype(float), labels.astype(bool))
