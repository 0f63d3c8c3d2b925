"""What `predict` writes for each recording."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxsz import console
from jaxsz.errors import InputError
from jaxsz.inference.event_formats import write_events
from jaxsz.inference.events import Event, typed, with_type
from jaxsz.inference.model import Model
from jaxsz.inference.windows import DROPOUT, GAP, SHORT, ScoredWindows
from jaxsz.reports.recording import write_recording_page
from jaxsz.scoring.alarms import AlarmRule, find_alarms, smooth
from jaxsz.signals.eeg import LeadReader
from jaxsz.storage import make_folder, write_csv


@dataclass(frozen=True)
class Detection:
    """How a detector's scores become events."""

    threshold: float
    rule: AlarmRule
    types: Model | None = None
    page: bool = True


def output_stems(recordings: Sequence[Path], out: Path) -> list[Path]:
    """Where each recording's outputs go. Those that share a name keep their folders apart."""
    paths = [Path(os.path.normpath(recording.absolute())) for recording in recordings]
    names = Counter(path.stem.casefold() for path in paths)
    top = os.path.commonpath([path.parent for path in paths])
    stems = [
        out / (path.parent.relative_to(top) if names[path.stem.casefold()] > 1 else "") / path.stem
        for path in paths
    ]
    if twice := [stem for stem, count in Counter(stems).items() if count > 1]:
        raise InputError(
            f"Two recordings in one folder are named {twice[0].name}, so their outputs would be "
            "too. Run them separately, each with its own --out."
        )
    return stems


def predict_file(model: Model, path: Path, stem: Path, detection: Detection | None) -> str:
    """Scores one recording, writes its outputs beside `stem`, and says what it found."""
    windows_file, events_file, page_file = (
        stem.with_name(stem.name + ending) for ending in ("_windows.csv", "_events.tsv", ".html")
    )
    reader = model.open(path)
    typing = detection.types.open(path) if detection and detection.types else None
    if detection and not _is_a_detectors(windows_file):
        for file in filter(Path.exists, (events_file, page_file)):
            raise InputError(f"{file} exists, and predict did not write it. Choose another --out.")
    if not detection and _is_a_detectors(windows_file):
        raise InputError(f"{windows_file} holds a detector's scores. Choose another --out.")
    make_folder(stem.parent, "Choose another folder with --out.")
    with console.progress(path.name, 1) as advance:
        windows = model.predict(reader, advance)
    for warning in _doubts(windows):
        console.warn(f"{path}: {warning}")
    _write_windows(windows_file, model, reader.leads, windows)
    if detection is None:
        return f"{len(windows):,} window(s)"

    grid, rule = model.card.windowing, detection.rule
    start_s, duration_s = windows.start_s, reader.duration_s
    alarms = find_alarms(
        start_s, windows.score, detection.threshold, grid.window_s, grid.shift_s, duration_s, rule
    )
    events = [Event(*alarm) for alarm in alarms]
    if detection.types and typing:
        events = [with_type(event, detection.types, typing) for event in events]
    elif model.types:
        events = [typed(e, model.types, windows.during(*e[:2]).type_probabilities) for e in events]
    write_events(events_file, events, duration_s, reader.header.start, bool(typing or model.types))
    if detection.page:
        _write_page(page_file, model, reader, windows, events, detection)
    else:
        page_file.unlink(missing_ok=True)  # An earlier one would contradict the new events.
    return f"{len(windows):,} window(s), {len(events):,} event(s)"


def _is_a_detectors(windows_file: Path) -> bool:
    """Whether a detector wrote this file, and so the events and the page beside it."""
    try:
        with windows_file.open("rb") as file:
            return file.readline().startswith(b"start_s,end_s,status,score,")
    except OSError:
        return False


def _doubts(windows: ScoredWindows) -> list[str]:
    meanings = {
        GAP: "touch a gap in the signal, and have no score",
        DROPOUT: "have all leads flat for a while, and have no score",
        SHORT: "had to be filled by mirroring, as the recording is shorter than a window",
    }
    counts = Counter(windows.status.tolist())
    return [f"{counts[key]:,} window(s) {text}." for key, text in meanings.items() if counts[key]]


def _write_windows(path: Path, model: Model, leads: Sequence[str], windows: ScoredWindows) -> None:
    detects = model.card.task == "detection"
    header = ["start_s", "end_s", "status", "score" if detects else "predicted"]
    header += [f"p_{name}" for name in model.classes] + [f"type_{name}" for name in model.types]
    header += [f"lead_{lead}" for lead in leads if model.card.any_leads]

    def rows() -> Iterator[list[object]]:
        for window in windows:
            known = not np.isnan(window.score)
            answer = (
                f"{window.score:.7g}" if detects else model.classes[window.probabilities.argmax()]
            )
            numbers = [*window.probabilities.tolist(), *window.type_probabilities.tolist()]
            values = [answer, *(f"{number:.7g}" for number in numbers)]
            values += ["" if math.isnan(x) else f"{x:.3g}" for x in window.lead_scores.tolist()]
            times = [round(window.start_s, 6), round(window.end_s, 6)]
            yield [*times, window.status, *(values if known else [""] * len(values))]

    write_csv(path, header, rows())


def _write_page(
    path: Path,
    model: Model,
    reader: LeadReader,
    windows: ScoredWindows,
    events: Sequence[Event],
    detection: Detection,
) -> None:
    write_recording_page(
        path,
        name=reader.path.name,
        start=reader.header.start,
        warnings=model.card.lead_warnings(reader.leads) + reader.warnings,
        model=model.card.spec.name,
        synthetic=model.card.synthetic,
        duration_s=reader.duration_s,
        start_s=windows.start_s,
        scores=smooth(windows.start_s, windows.score, detection.rule.smooth_s),
        lead_scores=windows.lead_scores if model.card.any_leads else None,
        window_s=model.card.windowing.window_s,
        threshold=detection.threshold,
        events=events,
        leads=reader.leads,
        rate_hz=reader.rate_hz,
        read=lambda start, stop: reader.read(min(start, reader.samples), min(stop, reader.samples)),
    )
