"""Opens each vendor's format with MNE, and adds the checks and facts that MNE leaves out.

MNE is strict about the spelling of names and the encoding of text, and stops at patient details
that are blank. So it is given a scratch folder with links to the data and tidied copies of headers.
It also drops notes that it cannot decode or that lie outside the signal, so most are read here.
"""

import gzip
import itertools
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, time
from pathlib import Path
from typing import Any

import numpy as np

from jaxsz.errors import InputError
from jaxsz.signals import electrodes, vendor_files
from jaxsz.signals.mne_raw import notes_of, start_of
from jaxsz.signals.notes import Note, stored_note
from jaxsz.signals.source import (
    check_size,
    microvolts_per,
    moment,
    open_binary,
    read_bytes,
    read_exactly,
    read_text,
)
from jaxsz.signals.vendor_files import beside, companion, field

_COPY_AGAIN = "Copy or export it again."
_FIFF_VOLT, _FIFF_FILE_ID = 107, 100
_BRAINVISION_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_BRAINVISION_LAYOUT = {
    "DataType": "TIMEDOMAIN",
    "Averaged": "NO",
    "UseBigEndianOrder": "NO",
    **dict.fromkeys(("DataOffset", "SegmentHeaderSize", "TrailerSize"), "0"),
}
_MARKER = re.compile(rb"([^,]*),([^,]*), *(-?\d+), *(\d*)(?:,[^,]*(?:,(\d*))?)?")
# pybv and others leave the commas in a description unescaped.
_LOOSE_MARKER = re.compile(rb"([^,]*),(.*),(\d+),(\d*),-?\d+()")
_NO_MARKERS = "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
_PERSYST_BYTES = {"0": 2, "7": 4}
_PERSYST_DATES = ("%m/%d/%Y", "%m/%d/%y", "%Y.%m.%d", "%Y/%m/%d", "%Y-%m-%d", "%d-%m-%Y")
# A recorder's clock drifts against its samples, and may be noted in whole seconds.
_PERSYST_JITTER_S = 1.0
_MAT_HEADER_BYTES, _MAT_MATRIX = 128, 14
_MAT_NUMBERS = {7: "<f4", 9: "<f8"}


class Contents:
    """What a recording holds, apart from its samples: MNE's account, for an opener to correct."""

    def __init__(self, raw: Any, companions: list[Path], *, typed: bool = False) -> None:
        """`typed` says that the file states each channel's type, which MNE otherwise guesses."""
        self.companions = companions
        self.labels = list(map(str, raw.ch_names))
        self.units = ["V"] * len(self.labels)
        self.kinds = raw.get_channel_types() if typed else []
        self.bad = list(map(raw.ch_names.index, raw.info["bads"]))
        self.start = start_of(raw)
        self.start_time: time | None = None
        """The time of day, if only that is known."""
        self.notes = _timed(raw, notes_of(raw))
        self.joins_s: list[float] = []
        """Where the recording was interrupted, beyond what its notes say."""
        self.warnings: list[str] = []
        self.without_notes = ""
        """Why the recording cannot have annotations. Empty if it can."""
        self.matrix: tuple[int, str] | None = None
        """The byte offset and dtype of the samples, if they are a plain matrix in µV."""


def _timed(raw: Any, notes: Iterable[Note]) -> list[Note]:
    """These formats give a mark the length 0 or of one sample, where EDF+ gives it none."""
    point_s = 1.5 / raw.info["sfreq"]
    return [
        Note(round(onset_s, 6), round(span_s, 6) if span_s and span_s > point_s else None, text)
        for onset_s, span_s, text in notes
    ]


def _brainvision(mne: Any, path: Path, scratch: Path) -> tuple[Any, Contents]:
    # Neither positions nor the amplifier's settings are needed, and MNE fails on some of each.
    text = re.sub(r"(?ms)^\[Coordinates\].*?(?=^\[|\Z)", "", read_text(path).split("[Comment]")[0])
    count = str(len(re.findall(r"(?im)^Ch\d+=", text)))
    _require(path, text, NumberOfChannels=count, **_BRAINVISION_LAYOUT)
    files, markers = [data := companion(path, text, "DataFile", ".eeg")], []
    tidy = _set_field(text, "DataFile", _link(data, scratch / "data.eeg").name)
    if field(text, "MarkerFile"):
        files.append(companion(path, text, "MarkerFile", ".vmrk"))
        markers = list(_markers(path, files[1]))
        tidy = _set_field(tidy, "MarkerFile", _write(scratch / "none.vmrk", _NO_MARKERS).name)
    tidy = _set_field(tidy, "Codepage", "UTF-8")
    tidy = re.sub(r"(?m)^(Ch\d+=(?:[^,\n]*,){3})([^,\n]*)", _respelt, tidy)
    raw = mne.io.read_raw_brainvision(_write(scratch / "header.vhdr", tidy))
    raw.filenames = [data]
    contents = Contents(raw, files)
    rate_hz = raw.info["sfreq"]
    for kind, description, position, size, date in markers:
        onset_s = (int(position) - 1) / rate_hz
        if kind == b"New Segment" and not onset_s:
            contents.start = moment(date.decode(), "%Y%m%d%H%M%S%f")
        else:
            words = description if kind == b"Comment" and description else kind + b" " + description
            note = stored_note(
                onset_s, int(size or 0) / rate_hz, words.replace(rb"\1", b",").strip()
            )
            contents.notes += _timed(raw, [note])
    if not files[1:]:
        contents.without_notes = "names no marker file"

    if width := _BRAINVISION_BYTES.get(field(text, "BinaryFormat")):
        stated = field(text, "DataPoints")
        if stated_bytes := width * len(raw.ch_names) * int(stated or 0):
            check_size(data, data.stat().st_size, stated_bytes, _COPY_AGAIN)
        fault = _size_fault(data, width * len(raw.ch_names), int(stated or 0))
        if fault and field(text, "DataOrientation") == "VECTORIZED":
            raise InputError(f"{path}: {fault} Its channels cannot be told apart. {_COPY_AGAIN}")
        contents.warnings += [f"{fault} Every whole sample is read."] * bool(fault)

    names = {electrodes.parse_label(label) for label in contents.labels}
    lines = [field(tidy, f"Ch{n + 1}").split(",") for n in range(len(raw.ch_names))]
    for index, (_, reference, _, unit, *_) in enumerate([*line, "", "", ""] for line in lines):
        contents.units[index] = unit or "µV"
        own, other = map(electrodes.parse_label, (contents.labels[index], reference))
        # Leave the reference out of the label if all channels share it and it has its own channel.
        is_plain = other in names and all(line[1:2] == [reference] for line in lines)
        if own and other and own[1] == other[1] == electrodes.UNNAMED and not is_plain:
            contents.labels[index] += f"-{reference}"
    return raw, contents


def _respelt(line: re.Match[str]) -> str:
    """A channel's line, with its unit as MNE spells it. MNE takes any other spelling for volts."""
    units: dict[float | None, str] = {1e6: "V", 1e3: "mV", 1: "µV", 1e-3: "nV"}
    return line[1] + (units.get(microvolts_per(line[2])) or line[2])


def _markers(path: Path, file: Path) -> Iterator[tuple[bytes, ...]]:
    """The type, description, position, size and date of each BrainVision marker."""
    text = read_bytes(file)
    lines = re.findall(rb"(?m)^Mk\d+=(.*?)\s*$", text)
    markers = [_MARKER.fullmatch(line) or _LOOSE_MARKER.fullmatch(line) for line in lines]
    if b"[marker infos]" not in text.lower() or not all(markers):
        raise InputError(f"{path}: {file.name} is cut short or no marker file. {_COPY_AGAIN}")
    return (marker.groups(b"") for marker in markers if marker)


def _eeglab(mne: Any, path: Path, scratch: Path) -> tuple[Any, Contents]:
    raw = mne.io.read_raw_eeglab(path)
    data = Path(raw.filenames[0])
    contents = Contents(raw, [] if data.samefile(path) else [data], typed=True)
    if not contents.companions:
        contents.matrix = _plain_matrix(path, len(raw.ch_names) * int(raw.n_times))
    elif fault := _size_fault(data, 4 * len(raw.ch_names), int(raw.n_times)):
        raise InputError(f"{path}: {fault} {_COPY_AGAIN}")
    return raw, contents


def all_events(mne: Any, raw: Any, path: Path) -> list[Note]:
    """An EEGLAB file's events, with those outside its signal. This loads the whole file."""
    events = mne.read_annotations(path)
    texts = map(str, events.description)
    return _timed(raw, map(Note, events.onset.tolist(), events.duration.tolist(), texts))


def _plain_matrix(path: Path, values: int) -> tuple[int, str] | None:
    """Where a MATLAB file keeps its variable `data`, unless that is compressed or nested.

    MNE would load all of it to read any of it.
    """
    from scipy.io import matlab

    if matlab.matfile_version(str(path))[0] != 1:
        return None
    names = [name for name, _, _ in matlab.whosmat(str(path))]
    if "data" not in names:
        return None
    with open_binary(path) as file:
        if read_exactly(file, _MAT_HEADER_BYTES - 2, 2) != b"IM":
            return None
        # Each variable is a type code, a size and that many bytes. A matrix ends with its numbers,
        # which are stored in the same form.
        end = _MAT_HEADER_BYTES
        for _ in range(names.index("data") + 1):
            kind, size = struct.unpack("<II", read_exactly(file, end, 8))
            end += 8 + size
        if end > path.stat().st_size:
            raise InputError(f"{path}: The file is cut short. {_COPY_AGAIN}")
        for code, dtype in _MAT_NUMBERS.items():
            needed = values * np.dtype(dtype).itemsize
            offset, tag = end - needed - -needed % 8, struct.pack("<II", code, needed % 2**32)
            fits = kind == _MAT_MATRIX and needed < size
            if fits and read_exactly(file, offset - 8, 8) == tag:
                return offset, dtype
    return None


def _fif(mne: Any, path: Path, scratch: Path) -> tuple[Any, Contents]:
    if (first := vendor_files.first_part(path)) and not first.exists():
        raise InputError(f"{path}: Its first part, {first.name}, is missing. Put it beside it.")
    raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
    if _is_several_fifs(path):
        raise InputError(
            f"{path}: It holds several FIF files, one after another, of which MNE reads the first. "
            "Keep them as separate files, or join them with mne.concatenate_raws."
        )
    contents = Contents(raw, [Path(file) for file in raw.filenames[1:]], typed=True)
    contents.units = ["V" if ch["unit"] == _FIFF_VOLT else "n/a" for ch in raw.info["chs"]]
    if raw.first_samp and not first and (whole := vendor_files.unnumbered(path)) != path:
        contents.warnings.append(
            f"It may be a later part of {whole.name}, which is missing. Times count from this part."
        )
    return raw, contents


def _is_several_fifs(path: Path) -> bool:
    """Whether the tag that opens a FIF file occurs again. A tag's 16 bytes give its data's size."""
    with (gzip.open if vendor_files.ending(path) == ".fif.gz" else open)(path, "rb") as file:
        while len(tag := file.read(16)) == 16:
            kind, _, size, _ = struct.unpack(">iiIi", tag)
            if kind == _FIFF_FILE_ID and file.tell() > 16:
                return True
            if not kind:
                break
            file.seek(size, 1)
    return False


def _nihon_kohden(mne: Any, path: Path, scratch: Path) -> tuple[Any, Contents]:
    if not vendor_files.is_nihon_kohden(path):
        raise InputError(
            f"{path}: It is not a Nihon Kohden file. If it is BrainVision's data, its header "
            f"{path.stem}.vhdr is missing: put that beside it. Export other formats as EDF+."
        )
    losses = {
        ".21E": "the channels have the maker's default names",
        ".PNT": "the start is not known",
        ".LOG": "there are no annotations",
    }
    found = {suffix: file for suffix in losses if (file := beside(path, suffix))}
    for suffix, file in found.items():
        with open_binary(file):
            if suffix != ".21E" and not vendor_files.is_nihon_kohden(file):
                raise InputError(f"{path}: {file.name} is cut short or damaged. {_COPY_AGAIN}")
        if suffix != ".LOG":
            _link(file, scratch / f"{path.stem}{suffix}")
    raw = mne.io.read_raw_nihon(_link(path, scratch / f"{path.stem}.EEG"))
    raw.filenames = [path]
    # The EEG-1200A keeps its signal in an extended layout, after a second of one channel.
    stated = 2 * (len(raw.ch_names) + 1) * int(raw.n_times)
    check_size(path, path.stat().st_size, stated, "Export it as EDF+.")
    try:
        raw.get_data(picks=[0], start=int(raw.n_times) - 1)
    except (ValueError, AssertionError):
        raise InputError(f"{path}: The file is cut short. {_COPY_AGAIN}") from None
    # MNE guesses the types from the names, and takes FZ, CZ and PZ for other signals.
    contents = Contents(raw, list(found.values()))
    try:
        contents.notes += _log_notes(read_bytes(found[".LOG"])) if ".LOG" in found else ()
    except (IndexError, struct.error, ValueError):
        raise InputError(f"{path}: {found['.LOG'].name} is cut short. {_COPY_AGAIN}") from None
    for suffix in (suffix for suffix in losses if suffix not in found):
        contents.warnings.append(f"{path.stem}{suffix} is missing, so {losses[suffix]}.")
    if ".LOG" not in found:
        contents.without_notes = f"lacks its companion {path.stem}.LOG"
    return raw, contents


def _log_notes(log: bytes) -> Iterator[Note]:
    """The entries of a Nihon Kohden log, each with 20 bytes of text and a time as hhmmss.

    The block 22 places later may hold 20 more bytes of each entry's text, and its microseconds.
    """

    def entries(block: int) -> list[bytes]:
        (start,) = struct.unpack_from("<I", log, 146 + 20 * block)
        return list(struct.unpack_from("45s" * log[start + 18], log, start + 20)) if start else []

    for block in range(log[145]):
        own, more = entries(block), entries(block + 22) if log[145] < 22 else []
        more = more if len(more) == len(own) else [bytes(24) + b"0"] * len(own)
        for entry, rest in zip(own, more, strict=True):
            hours, minutes, seconds = (int(entry[at : at + 2]) for at in (20, 22, 24))
            onset_s = 3600 * hours + 60 * minutes + seconds + int(rest[24:30]) / 1e6
            yield stored_note(onset_s, None, (entry[:20] + rest[:20]).replace(b"\0", b"").strip())


def _persyst(mne: Any, path: Path, scratch: Path) -> tuple[Any, Contents]:
    parts = re.split(r"(?m)^\[(.+)\][ \t]*$", read_text(path))
    sections = dict(zip(map(str.lower, parts[1::2]), parts[2::2], strict=True))
    about, patient = sections.get("fileinfo", ""), sections.get("patient", "")
    data = companion(path, about, "File", ".dat")
    _require(path, about, FileType="Interleaved", HeaderLength="0")
    channels = sorted(
        re.findall(r"(?m)^(.+)=[ \t]*(\d+)[ \t]*$", sections.get("channelmap", "")),
        key=lambda channel: int(channel[1]),
    )
    if [int(number) for _, number in channels] != list(range(1, len(channels) + 1)):
        raise InputError(f"{path}: Its ChannelMap skips or repeats a number. {_COPY_AGAIN}")
    tidy = [
        "[FileInfo]" + _set_field(about, "File", _link(data, scratch / "data.dat").name),
        "[ChannelMap]",
        *(f"{number}={number}" for _, number in channels),
        "[Patient]\nSex=\nHand=\nBirthDate=-\nTestDate=2000.01.01\nTestTime=00:00:00",
    ]
    raw = mne.io.read_raw_persyst(_write(scratch / "layout.lay", "\n".join(tidy)))
    raw.filenames = [data]
    contents = Contents(raw, [data])
    contents.labels = [label.strip() for label, _ in channels]
    comments = re.search(rb"(?ims)^\[comments\](.*?)(?=^\[|\Z)", read_bytes(path))
    for line in filter(bytes.strip, comments[1].splitlines() if comments else ()):
        onset_s, span_s, _, _, text = line.split(b",", 4)
        contents.notes += _timed(raw, [stored_note(float(onset_s), float(span_s), text.strip())])
    day = moment(field(patient, "TestDate"), *_PERSYST_DATES)
    clock = moment(field(patient, "TestTime"), "%H:%M:%S", "%H:%M:%S.%f", "%H.%M.%S")
    contents.start_time = clock.time() if clock else None
    contents.start = day and clock and datetime.combine(day.date(), clock.time())
    frame = _PERSYST_BYTES[field(about, "DataType")] * len(channels)
    if fault := _size_fault(data, frame, 0):
        contents.warnings.append(f"{fault} Every whole sample is read.")
    # Each line of SampleTimes gives a sample and its time, which may start again at midnight.
    times = re.findall(r"(?m)^(\d+)=[ \t]*([\d.]+)", sections.get("sampletimes", ""))
    times_s = [(int(sample) / raw.info["sfreq"], float(clock_s)) for sample, clock_s in times]
    for (before_s, clock_s), (at_s, next_clock_s) in itertools.pairwise(times_s):
        lost_s = (next_clock_s - clock_s - (at_s - before_s) + 43_200) % 86_400 - 43_200
        if abs(lost_s) > _PERSYST_JITTER_S:
            contents.joins_s.append(at_s)
    return raw, contents


def _require(path: Path, text: str, **assumed: str) -> None:
    """Refuses a header that states another layout than the one that MNE would read regardless."""
    for key, value in assumed.items():
        if (stated := field(text, key)).lower() not in ("", value.lower()):
            raise InputError(
                f"{path}: It has {key}={stated}, and can be read only as a continuous recording "
                f"with {key}={value}. Name the original recording, or export it as EDF+."
            )


def _size_fault(data: Path, frame_bytes: int, samples: int) -> str:
    """A sentence on what is wrong with a data file's size, or "" if nothing is.

    `samples` is the number that the header states, or 0 if it states none.
    """
    size = data.stat().st_size
    if samples and size != samples * frame_bytes:
        fault = "is cut short" if size < samples * frame_bytes else "is too long"
        return f"{data.name} {fault}: it has {size:,} bytes, not {samples * frame_bytes:,}."
    return f"{data.name} is cut short within a sample." if size % frame_bytes else ""


def _set_field(text: str, key: str, value: str) -> str:
    return re.sub(rf"(?im)^{key}[ \t]*=.*$", f"{key}={value}", text)


def _link(target: Path, link: Path) -> Path:
    link.symlink_to(target.absolute())
    return link


def _write(path: Path, text: str) -> Path:
    path.write_text(text, encoding="utf-8")
    return path


OPENERS: dict[str, Callable[[Any, Path, Path], tuple[Any, Contents]]] = {
    "BrainVision": _brainvision,
    "EEGLAB": _eeglab,
    "FIF": _fif,
    "Nihon Kohden": _nihon_kohden,
    "Persyst": _persyst,
}
"""Each takes `mne`, the file and a scratch folder, and gives a `Raw` that outlives the folder."""
