"""A detector's events in one recording: finding them and typing them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsz.inference.model import Model
from jaxsz.inference.windows import ScoredWindows
from jaxsz.signals.eeg import LeadReader

_PIECE_S = 60


class Event(NamedTuple):
    """A detected seizure."""

    onset_s: float
    offset_s: float
    confidence: float
    type: str | None = None


def with_type(event: Event, model: Model, reader: LeadReader) -> Event:
    """The event with the class that a type model finds most probable over its windows."""
    length, piece = model.card.windowing.length, round(_PIECE_S * reader.rate_hz)
    start, stop = (round(seconds * reader.rate_hz) for seconds in event[:2])
    # An event shorter than a window is widened about its centre.
    start = max(0, min(start, (start + stop - length) // 2, reader.samples - length))
    stop = min(reader.samples, max(stop, start + length))
    scorer = model.scorer(reader)
    parts = [
        scorer.push(reader.read(at, min(at + piece, stop))) for at in range(start, stop, piece)
    ]
    windows = ScoredWindows.join([*parts, scorer.flush()])
    return typed(event, model.classes, windows.probabilities)


def typed(
    event: Event, types: Sequence[str], probabilities: Float[np.ndarray, "windows types"]
) -> Event:
    """The event with the type that is most probable over these windows, if any has a score."""
    totals = np.nansum(probabilities, axis=0)
    return event._replace(type=types[totals.argmax()] if totals.any() else None)
