"""What `predict` writes for each recording."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxsz import console
from jaxsz.annotations.event_files import WINDOW_SCORES
from jaxsz.annotations.events import Annotation, clip
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.corpora.references import References
from jaxsz.corpora.tusz import Tusz
from jaxsz.errors import InputError
from jaxsz.inference.event_formats import FORMATS, Event, Findings, outside
from jaxsz.inference.model import Model
from jaxsz.inference.outputs import Outputs, ending_in, written_endings
from jaxsz.inference.windows import ScoredWindows
from jaxsz.reports.recording import write_recording_page
from jaxsz.scoring.alarms import AlarmRule, find_alarms, smooth
from jaxsz.scoring.predictions import scored_spans
from jaxsz.signals.eeg import LeadReader
from jaxsz.signals.vendor_files import bare
from jaxsz.storage import atomic_open, write_csv

_SAMPLES, _PAGE = "_samples.npy", ".html"
_EVENTS = [each.ending for each in FORMATS.values()]
_PIECE_S = 60
_SHARE_OF_TOP_LEAD = 0.5
_ROUNDED_S = 1
"""A reference whose stated duration is within this of the recording's has only rounded it."""


@dataclass(frozen=True)
class Detection:
    """How a detector's scores become events, and what is written about those."""

    threshold: float
    rule: AlarmRule
    types: Model | None
    formats: Sequence[str]
    """Keys of `FORMATS`."""
    references: References | None
    page: bool
    run: str
    """The model's folder as the user named it, for the page."""


def predict_file(model: Model, path: Path, stem: Path, detection: Detection | None) -> str:
    """Scores one recording, writes its outputs beside `stem`, and says what it found.

    Raises:
        InputError: No window can be scored, or the outputs cannot be written without a loss.
    """
    reader = model.open(path)
    typing = detection.types.open(path) if detection and detection.types else None
    outputs = _outputs(path, stem, detection)
    with console.progress(path.name, 1) as advance:
        windows = model.predict(reader, advance)
    if not (scored := ~np.isnan(windows.score)).any():
        raise InputError(
            f"{path}: No window could be scored, so nothing is known about its seizures. Check "
            "that the signal is neither flat nor missing, and that the model's weights are intact."
        )
    if detection is None:
        with outputs.replacing() as staged:
            _write_windows(ending_in(staged, WINDOW_SCORES), model, reader.leads, windows)
        return f"{len(windows):,} window(s)"

    grid = model.card.windowing.window_s, model.card.windowing.shift_s
    reference, duration_s = _reference(detection.references, path, reader.duration_s)
    alarms = find_alarms(
        windows.start_s,
        windows.score,
        detection.threshold,
        *grid,
        reader.duration_s,
        detection.rule,
    )
    events = [Event(on, min(off, duration_s), p) for on, off, p in alarms if on < duration_s]
    if detection.types and typing:
        events = [_with_type(event, detection.types, typing) for event in events]
    elif model.types:
        events = [_typed(e, model.types, windows.during(*e[:2]).type_probabilities) for e in events]
    spans = scored_spans(windows.start_s[scored], *grid, reader.duration_s).tolist()
    findings = Findings(
        name=stem.name,
        events=events,
        duration_s=duration_s,
        start_date=reader.header.start.date() if reader.header.start else None,
        start_time=reader.header.start_time,
        has_types=bool(typing or model.types),
        channels=[_leads_showing(event, windows, reader.leads) for event in events],
        unscored=outside([*map(tuple, spans)], min(duration_s, reader.duration_s)),
    )
    with outputs.replacing() as staged:
        _write_windows(ending_in(staged, WINDOW_SCORES), model, reader.leads, windows)
        if windows.sample_scores is not None:
            with atomic_open(ending_in(staged, _SAMPLES), binary=True) as file:
                np.save(file, windows.sample_scores)
        for name, (ending, write) in FORMATS.items():
            if name in detection.formats or ending in written_endings(stem):
                write(ending_in(staged, ending), findings)
        if detection.page:
            page = ending_in(staged, _PAGE)
            _write_page(page, model, reader, windows, findings, detection, reference)
    unscored = f", {findings.unscored_s:,.6g} s not scored" * bool(findings.unscored)
    return f"{len(windows):,} window(s), {len(events):,} event(s){unscored}"


def _outputs(path: Path, stem: Path, detection: Detection | None) -> Outputs:
    if detection is None:
        if set(_EVENTS) & set(written_endings(stem)):
            raise InputError(
                f"{ending_in(stem, WINDOW_SCORES)} holds a detector's scores. Choose another --out."
            )
        return Outputs(path, stem, [WINDOW_SCORES])
    is_beside = stem.parent.resolve() == path.parent.resolve()
    if "csv_bi" in detection.formats and is_beside and Tusz.claims(path):
        raise InputError(
            f"A .csv_bi file beside {path} would be read as its reference. Choose another --out."
        )
    # Even if no TSV is asked for, one among these outputs would pass for one of them.
    endings = [FORMATS[name].ending for name in ("tsv", *detection.formats)]
    return Outputs(path, stem, [WINDOW_SCORES, _SAMPLES, _PAGE, *endings])


def _reference(
    references: References | None, path: Path, duration_s: float
) -> tuple[Annotation | None, float]:
    """The recording's annotated seizures, and the duration for its events files to state.

    A fault in the annotations is no reason to lose the scores. SzCORE's evaluator drops the events
    of a file whose whole seconds differ from its reference's, so a rounded duration is taken over.
    """
    beside = bare(path)
    has_scores = ending_in(beside, WINDOW_SCORES).exists()
    own = written_endings(beside) or _EVENTS * has_scores
    try:
        ignored = [ending_in(beside, ending) for ending in own]
        if not (references and (annotation := references.of(path, ignored=ignored))):
            return None, duration_s
        stated_s, annotation = annotation.duration_s, clip(annotation, duration_s, path.name)
    except InputError as error:
        console.warn(f"{path}: its reference seizures are not known. {error}")
        return None, duration_s
    if stated_s is None or int(stated_s) == int(round(duration_s, 2)):
        return annotation, duration_s
    if abs(stated_s - duration_s) <= _ROUNDED_S:
        return annotation, stated_s
    doubt = f"The recording lasts {duration_s:.10g} s, but its reference says {stated_s:.10g} s."
    console.warn(f"{path}: {doubt} SzCORE's evaluator would score it as without events.")
    return annotation.warn(doubt), duration_s


def _with_type(event: Event, model: Model, reader: LeadReader) -> Event:
    """The event with the class that a type model finds most probable over its windows."""
    length, piece = model.card.windowing.length, round(_PIECE_S * reader.rate_hz)
    start, stop = (round(seconds * reader.rate_hz) for seconds in event[:2])
    # An event shorter than a window is widened about its centre.
    start = max(0, min(start, (start + stop - length) // 2, reader.samples - length))
    stop = min(reader.samples, max(stop, start + length))
    blocks = (reader.read(at, min(at + piece, stop)) for at in range(start, stop, piece))
    windows = model.score_blocks(reader, blocks)
    return _typed(event, model.classes, windows.probabilities)


def _typed(
    event: Event, types: Sequence[str], probabilities: Float[np.ndarray, "windows types"]
) -> Event:
    """The event with the type that is most probable over these windows, if any has a score."""
    totals = np.nansum(probabilities, axis=0)
    return event._replace(type=types[totals.argmax()] if totals.any() else None)


def _leads_showing(event: Event, windows: ScoredWindows, leads: Sequence[str]) -> list[str]:
    """The leads whose mean score in the event is at least half the best lead's, the best first."""
    scores = windows.during(event.onset_s, event.offset_s).lead_scores
    means = np.nansum(scores, axis=0) / np.maximum(1, np.isfinite(scores).sum(axis=0))
    least = _SHARE_OF_TOP_LEAD * means.max(initial=0)
    return [leads[i] for i in np.argsort(-means, kind="stable") if means[i] >= least > 0]


def _write_windows(path: Path, model: Model, leads: Sequence[str], windows: ScoredWindows) -> None:
    detects = model.card.detects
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
    findings: Findings,
    detection: Detection,
    reference: Annotation | None,
) -> None:
    seizures = reference.seizures if reference else ()
    spans = [(s.onset_s, s.offset_s, None if s.type == UNTYPED else s.type) for s in seizures]
    write_recording_page(
        path,
        name=reader.path.name,
        start=reader.header.start,
        warnings=model.card.lead_warnings(reader.leads)
        + reader.warnings
        + (reference.warnings if reference else ()),
        reference=spans if reference else None,
        model=f"{detection.run} ({model.card.spec.name})",
        synthetic=model.card.synthetic,
        notice=model.card.notice,
        duration_s=reader.duration_s,
        start_s=windows.start_s,
        scores=smooth(windows.start_s, windows.score, detection.rule.smooth_s),
        lead_scores=windows.lead_scores if model.card.any_leads else None,
        window_s=model.card.windowing.window_s,
        threshold=detection.threshold,
        rule=detection.rule,
        events=findings.events,
        unscored=findings.unscored,
        leads=reader.leads,
        rate_hz=reader.rate_hz,
        read=lambda start, stop: reader.read(min(start, reader.samples), min(stop, reader.samples)),
    )
