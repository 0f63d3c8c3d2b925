"""What a corpus or a single file holds, as a document and as text."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from jaxsz.annotations.column_readings import column_lines
from jaxsz.annotations.seizure import UNTYPED
from jaxsz.annotations.seizure_text import text_lines
from jaxsz.console import progress
from jaxsz.corpora.recording import Corpus, Recording, Skipped
from jaxsz.corpora.registry import read_corpus, shorten
from jaxsz.errors import InputError
from jaxsz.signals.eeg import LeadReader, read_annotations, read_header, signal_files
from jaxsz.signals.montage import MONTAGES, montage_leads, usable_leads
from jaxsz.signals.source import Header

FORMAT = 1
_LINES_SHOWN = 20


def summarise(
    path: Path,
    *,
    montage: str | None = None,
    read_samples: bool = False,
    table: str | None = None,
    seizure_text: str | None = None,
    reader: str | None = None,
    columns: str | None = None,
    marks: str | None = None,
) -> dict[str, Any]:
    """Describes a folder or a signal file.

    With a `montage`, the counts are of the recordings that can supply it. `read_samples` also
    looks for flat leads and implausible amplitudes, which is always done for a single file.
    """
    if montage:
        montage_leads(montage)
    details: dict[str, Any] = {}
    how: dict[str, Any] = {"table": table, "seizure_text": seizure_text}
    how |= {"columns": columns, "marks": marks}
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
        "patients": len({recording.patient for recording in recordings}),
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
                warnings += _signal_warnings(recording, montage, read_samples)
            except InputError as error:
                reason = shorten(str(error), corpus.root)
                skipped.append(Skipped(recording.name, reason, len(recording.seizures)))
            else:
                kept.append(recording)
            advance(recording.duration_s)
    return replace(corpus, recordings=tuple(kept), skipped=tuple(skipped), warnings=tuple(warnings))


def _signal_warnings(recording: Recording, montage: str | None, read_samples: bool) -> list[str]:
    reader = LeadReader(recording.source, montage)
    for _ in reader.blocks() if read_samples else ():
        pass
    return [f"{recording.name}: {warning}" for warning in reader.warnings]


def render(summary: Mapping[str, Any]) -> str:
    """The text form of what `summarise` returns."""
    # Labels come from the files, and must not reach the terminal as control characters.
    lines = ("".join(c if c.isprintable() else "?" for c in line) for line in _lines(summary))
    return "\n".join(lines)


def _lines(summary: Mapping[str, Any]) -> Iterator[str]:
    file = summary.get("file")
    yield f"{summary['path']}"
    facts = [["Kind", summary["kind"]]]
    if summary["synthetic"]:
        facts[0][1] += " layout, SYNTHETIC: generated by jaxsz, not recorded from people"
    if summary["montage"]:
        facts.append(["Montage", summary["montage"]])
    if not file:
        facts += [["Patients", summary["patients"]], ["Recordings", summary["recordings"]]]
    facts.append(["Length", f"{summary['hours']:,.2f} h ({summary['duration_s']:,.10g} s)"])
    seizures = f"{summary['seizures']:,} ({summary['seizure_s']:,.10g} s)"
    facts.append(["Seizures", "unknown" if file and not file["annotated"] else seizures])
    if file:
        facts += [["Start", file["start"] or "unknown"], ["Gaps", len(file["gaps"])]]
    else:
        rates = (f"{rate} Hz ({count})" for rate, count in summary["rates_hz"].items())
        facts.append(["Rates", ", ".join(rates) or "none"])
    yield from (f"{name:<12}{value}" for name, value in facts)

    types = {"untyped" if name == UNTYPED else name: row for name, row in summary["types"].items()}
    seconds = {"seizures": "Seizures", "seizure_s": "Seconds", "patients": "Patients"}
    yield from _table("Type", types.items(), seconds)
    sizes = {key: key.title() for key in ("patients", "recordings", "hours", "seizures")}
    yield from _table("Official part", summary["parts"].items(), sizes)
    yield from column_lines(summary.get("columns", ()))
    yield from text_lines(summary.get("texts", ()))
    if file:
        channels = ((channel["label"], channel) for channel in file["channels"])
        yield from _table("Channel", channels, {"rate_hz": "Hz", "unit": "Unit"})
        notes = (f"{note['onset_s']:.10g} s: {note['text']}" for note in file["annotations"])
        yield from _list("Annotations in the file", list(notes))
    supply = {
        "recordings": "Usable",
        "recordings_lost": "Skipped",
        "seizures_lost": "Seizures lost",
    }
    yield from _table("Montage", summary["montages"].items(), supply)
    if any(montage["recordings_lost"] for montage in summary["montages"].values()):
        yield "The causal detector also reads recordings that lack some leads of its montage."
    yield from _shared_leads(summary["montages"])
    if skipped := summary["skipped"]:
        yield from ("", f"Skipped, with {summary['seizures_lost']} seizures lost ({len(skipped)})")
        yield from _skip_lines([Skipped(**each) for each in skipped])
    yield from _list("Warnings", summary["warnings"])


def _shared_leads(montages: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """For each montage that loses recordings, the lines that list the leads which all have."""
    shown: set[frozenset[str]] = {frozenset()}
    for name, montage in montages.items():
        leads = montage["leads_in_all"]
        if montage["recordings_lost"] and frozenset(leads) not in shown:
            shown.add(frozenset(leads))
            yield from ("", f"Leads of {name} that every recording has:", f"  {','.join(leads)}")


def _skip_lines(skipped: Sequence[Skipped]) -> Iterator[str]:
    """Each reason once, with the recordings that it applies to and the seizures in them."""
    by_reason = defaultdict(list)
    for each in skipped:
        by_reason[each.reason.removeprefix(f"{each.name}: ")].append(each)
    for reason, group in list(by_reason.items())[:_LINES_SHOWN]:
        if group[1:]:
            yield f"  {len(group):,} recordings: {reason}"
            yield from (f"    {each.name}" for each in group[:_LINES_SHOWN])
            yield from _more(len(group), indent=4)
        else:
            name, whole = group[0].name, group[0].reason
            yield f"  {whole}" if name in whole else f"  {name}: {whole}"
        # On a line of its own, because a reason may end with leads that are meant to be pasted.
        if seizures := sum(each.seizures for each in group):
            yield f"    Seizures lost: {seizures}."
    yield from _more(len(by_reason), indent=2)


def _table(
    title: str, rows: Iterable[tuple[str, Mapping[str, Any]]], headings: Mapping[str, str]
) -> Iterator[str]:
    cells = [[title, *headings.values()]]
    cells += ([name, *(_cell(row[key]) for key in headings)] for name, row in rows)
    if len(cells) > 1:
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        yield ""
        for name, *values in cells:
            yield "  ".join([name.ljust(first), *map(str.rjust, values, widths)])


def _cell(value: str | float) -> str:
    return value if isinstance(value, str) else f"{round(value, 2):,.10g}"


def _list(title: str, items: Sequence[str]) -> Iterator[str]:
    if items:
        yield from ("", f"{title} ({len(items)})")
        yield from (f"  {item}" for item in items[:_LINES_SHOWN])
    yield from _more(len(items), indent=2)


def _more(count: int, indent: int) -> Iterator[str]:
    """The line that ends a list of `count` items, unless all of them are shown."""
    if count > _LINES_SHOWN:
        yield f"{' ' * indent}and {count - _LINES_SHOWN} more; --json lists all."
