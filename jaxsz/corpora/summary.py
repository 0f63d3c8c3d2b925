"""What a corpus or a single file holds, as a document."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from jaxsz.console import progress
from jaxsz.corpora.recording import Corpus, Recording, Skipped
from jaxsz.corpora.registry import read_corpus, shorten
from jaxsz.errors import InputError
from jaxsz.signals.eeg import LeadReader, read_annotations, read_header, signal_files
from jaxsz.signals.montage import MONTAGES, montage_leads, usable_leads
from jaxsz.signals.source import Header

FORMAT = 1


def summarise(
    path: Path,
    *,
    montage: str | None = None,
    read_samples: bool = False,
    reader: str | None = None,
    **how: Any,
) -> dict[str, Any]:
    """Describes a folder or a signal file.

    With a `montage`, the counts are of the recordings that can supply it. `read_samples` also
    looks for flat leads and implausible amplitudes, which is always done for a single file.
    `reader` and `how` are settings of `open_corpus`.
    """
    if montage:
        montage_leads(montage)
    details: dict[str, Any] = {}
    if path.is_file() and not reader:
        header = read_header(path)
        corpus = _corpus_of_one(path, header, how)
        details = {"file": _file(path, header, annotated=corpus.kind != "file")}
    else:
        corpus = read_corpus(path, reader=reader, **how)
    headers = {recording.path: read_header(recording.source) for recording in corpus}
    montages = {name: _supply(corpus, headers, name) for name in MONTAGES}
    read_samples = read_samples or path.is_file()
    if montage or read_samples:
        corpus = _check_signals(corpus, montage, read_samples)
    rates = Counter(_rate_hz(headers[recording.path]) for recording in corpus)
    parts = sorted({recording.split for recording in corpus if recording.split}, reverse=True)
    return {
        "format": FORMAT,
        "path": corpus.root,
        "kind": corpus.kind,
        "synthetic": corpus.synthetic,
        "montage": montage,
        **_totals(corpus.recordings),
        "recordings_without_patient": sum(not each.patient_known for each in corpus),
        "types": _types(corpus),
        "rates_hz": {f"{rate:g}": count for rate, count in sorted(rates.items())},
        "parts": {part: _totals([r for r in corpus if r.split == part]) for part in parts},
        "columns": [asdict(column) for column in corpus.columns],
        "texts": [asdict(text) for text in corpus.texts],
        "montages": montages,
        "skipped": [asdict(skipped) for skipped in corpus.skipped],
        "seizures_lost": sum(skipped.seizures for skipped in corpus.skipped),
        "warnings": list(dict.fromkeys(corpus.warnings)),
        **details,
    }


def _corpus_of_one(path: Path, header: Header, how: Mapping[str, Any]) -> Corpus:
    """A corpus of one file, with its annotations if the folder around it supplies them."""
    path = path.parent.resolve() / signal_files(path)[-1].name
    bare = Recording(path, path.name, "", header.duration_s, ())
    try:
        corpus = read_corpus(path.parent, only=path, **how)
    except InputError:
        if any(how.values()):
            raise
        return Corpus(path, "file", (bare,))
    if corpus.recordings:
        return replace(corpus, root=path)
    reasons = tuple(skipped.reason for skipped in corpus.skipped)
    return Corpus(path, "file", (bare,), (), reasons, corpus.synthetic, texts=corpus.texts)


def _file(path: Path, header: Header, annotated: bool) -> dict[str, Any]:
    channels = zip(header.channels, header.rates_hz, header.units, strict=True)
    start = header.start or header.start_time
    return {
        "start": start and start.isoformat(),
        "annotated": annotated,
        "channels": [{"label": c, "rate_hz": rate, "unit": unit} for c, rate, unit in channels],
        "gaps": list(header.gaps),
        "annotations": [
            {"onset_s": onset_s, "duration_s": duration_s, "text": text}
            for onset_s, duration_s, text in read_annotations(path)
        ],
    }


def _totals(recordings: Sequence[Recording]) -> dict[str, Any]:
    seizures = [seizure for recording in recordings for seizure in recording.seizures]
    duration_s = sum(recording.duration_s for recording in recordings)
    return {
        "patients": len({recording.patient for recording in recordings if recording.patient_known}),
        "recordings": len(recordings),
        "duration_s": round(duration_s, 4),
        "hours": duration_s / 3600,
        "seizures": len(seizures),
        "seizure_s": round(sum(seizure.offset_s - seizure.onset_s for seizure in seizures), 4),
    }


def _types(corpus: Corpus) -> dict[str, dict[str, Any]]:
    types = {}
    for name in sorted({seizure.type for recording in corpus for seizure in recording.seizures}):
        own = (replace(r, seizures=tuple(s for s in r.seizures if s.type == name)) for r in corpus)
        totals = _totals([recording for recording in own if recording.seizures])
        types[name] = {key: totals[key] for key in ("patients", "seizures", "seizure_s")}
    return types


def _rate_hz(header: Header) -> float:
    """The rate of most channels, which leaves out slow ones such as pulse oximetry."""
    return max(Counter(header.rates_hz).items(), key=lambda item: item[::-1], default=(0, 0))[0]


# A corpus has thousands of files and few sets of channels.
_usable = functools.lru_cache(maxsize=4096)(usable_leads)


def _supply(corpus: Corpus, headers: Mapping[Path, Header], montage: str) -> dict[str, Any]:
    leads = montage_leads(montage)
    usable = [_usable(tuple(headers[recording.path].channels), leads) for recording in corpus]
    unable = [r for r, own in zip(corpus, usable, strict=True) if len(own) < len(leads)]
    return {
        "recordings": len(corpus) - len(unable),
        "recordings_lost": len(unable),
        "seizures_lost": sum(len(recording.seizures) for recording in unable),
        "leads_in_all": [lead for lead in leads if usable and all(lead in own for own in usable)],
    }


def _check_signals(corpus: Corpus, montage: str | None, read_samples: bool) -> Corpus:
    """Skips what training with `montage` would skip. Without one, checks the recorded leads."""
    kept, skipped, warnings = [], list(corpus.skipped), list(corpus.warnings)
    with progress("Checking signals", sum(r.duration_s for r in corpus)) as advance:
        for recording in corpus:
            try:
                reader = LeadReader(recording.source, montage)
                for _ in reader.blocks() if read_samples else ():
                    pass
            except InputError as error:
                reason = shorten(str(error), corpus.root)
                skipped.append(Skipped(recording.name, reason, len(recording.seizures)))
            else:
                kept.append(recording)
                warnings += (f"{recording.name}: {warning}" for warning in reader.warnings)
            advance(recording.duration_s)
    return replace(corpus, recordings=tuple(kept), skipped=tuple(skipped), warnings=tuple(warnings))
