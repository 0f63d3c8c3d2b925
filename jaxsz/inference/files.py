"""What `predict` writes for each recording."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxsz import console
from jaxsz.annotations.events import Annotation, clip
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.corpora.references import References
from jaxsz.errors import InputError
from jaxsz.inference.event_formats import FORMATS, Findings, leads_showing
from jaxsz.inference.events import Event, typed, with_type
from jaxsz.inference.layout import (
    PAGE,
    SAMPLES,
    WINDOWS,
    ending_in,
    formats_to_write,
    holds_a_detectors_scores,
    own_formats,
)
from jaxsz.inference.model import Model
from jaxsz.inference.windows import ScoredWindows, doubts
from jaxsz.reports.recording import write_recording_page
from jaxsz.scoring.alarms import AlarmRule, find_alarms, smooth
from jaxsz.signals.eeg import LeadReader
from jaxsz.signals.vendor_files import bare
from jaxsz.storage import atomic_open, make_folder, write_csv


@dataclass(frozen=True)
class Detection:
    """How a detector's scores become events."""

    threshold: float
    rule: AlarmRule
    types: Model | None = None
    page: bool = True


@dataclass(frozen=True)
class Outputs:
    """What is written about a detector's events."""

    formats: Sequence[str] = ("tsv",)
    """Keys of `FORMATS`."""
    references: References | None = None
    run: str = ""
    """The model's folder as the user named it, for the page."""


def predict_file(
    model: Model,
    path: Path,
    stem: Path,
    detection: Detection | None,
    outputs: Outputs | None = None,
) -> str:
    """Scores one recording, writes its outputs beside `stem`, and says what it found."""
    outputs = outputs or Outputs()
    windows_file, page_file = ending_in(stem, WINDOWS), ending_in(stem, PAGE)
    reader = model.open(path)
    typing = detection.types.open(path) if detection and detection.types else None
    formats = formats_to_write(path, stem, outputs.formats) if detection else []
    if not detection and holds_a_detectors_scores(stem):
        raise InputError(f"{windows_file} holds a detector's scores. Choose another --out.")
    with console.progress(path.name, 1) as advance:
        windows = model.predict(reader, advance)
    for warning in doubts(windows):
        console.warn(f"{path}: {warning}")
    make_folder(stem.parent, "Choose another folder with --out.")
    _write_windows(windows_file, model, reader.leads, windows)
    if detection is None:
        return f"{len(windows):,} window(s)"

    _write_samples(ending_in(stem, SAMPLES), windows.sample_scores)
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
    start = reader.header.start
    findings = Findings(
        name=stem.name,
        events=events,
        duration_s=reader.duration_s,
        start_date=start.date() if start else None,
        start_time=reader.header.start_time,
        has_types=bool(typing or model.types),
        channels=[leads_showing(event, windows, reader.leads) for event in events],
    )
    for name in formats:
        FORMATS[name].write(ending_in(stem, FORMATS[name].ending), findings)
    reference = _reference(outputs.references, path, reader.duration_s)
    if detection.page:
        _write_page(page_file, model, reader, windows, events, detection, reference, outputs.run)
    else:
        page_file.unlink(missing_ok=True)  # An earlier one would contradict the new events.
    return f"{len(windows):,} window(s), {len(events):,} event(s)"


def _reference(references: References | None, path: Path, duration_s: float) -> Annotation | None:
    """The recording's annotated seizures. A fault in them is no reason to lose its scores."""
    beside = bare(path)
    own = [ending_in(beside, FORMATS[name].ending) for name in own_formats(beside)]
    try:
        annotation = references.of(path, ignored=own) if references else None
    except InputError as error:
        console.warn(f"{path}: its reference seizures are not known. {error}")
        return None
    if annotation is None:
        return None
    stated_s = annotation.duration_s
    if stated_s is not None and int(stated_s) != int(round(duration_s, 2)):
        doubt = (
            f"The recording lasts {duration_s:.10g} s, but its reference says {stated_s:.10g} s."
        )
        console.warn(f"{path}: {doubt} SzCORE's evaluator would score it as without events.")
        annotation = annotation.warn(doubt)
    return clip(annotation, duration_s, path.name)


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


def _write_samples(path: Path, scores: Float[np.ndarray, "samples"] | None) -> None:
    if scores is None:
        path.unlink(missing_ok=True)  # An earlier model's would contradict the new windows.
        return
    with atomic_open(path, binary=True) as file:
        np.save(file, scores)


def _write_page(
    path: Path,
    model: Model,
    reader: LeadReader,
    windows: ScoredWindows,
    events: Sequence[Event],
    detection: Detection,
    reference: Annotation | None,
    run: str,
) -> None:
    seizures = reference.seizures if reference else ()
    spans = [(s.onset_s, s.offset_s, None if s.type == UNTYPED else s.type) for s in seizures]
    doubts = reference.warnings if reference else ()
    write_recording_page(
        path,
        name=reader.path.name,
        start=reader.header.start,
        warnings=model.card.lead_warnings(reader.leads) + reader.warnings + doubts,
        reference=spans if reference else None,
        model=f"{run} ({model.card.spec.name})" if run else model.card.spec.name,
        synthetic=model.card.synthetic,
        notice=model.card.notice,
        duration_s=reader.duration_s,
        start_s=windows.start_s,
        scores=smooth(windows.start_s, windows.score, detection.rule.smooth_s),
        lead_scores=windows.lead_scores if model.card.any_leads else None,
        window_s=model.card.windowing.window_s,
        threshold=detection.threshold,
        rule=detection.rule,
        events=events,
        leads=reader.leads,
        rate_hz=reader.rate_hz,
        read=lambda start, stop: reader.read(min(start, reader.samples), min(stop, reader.samples)),
    )
