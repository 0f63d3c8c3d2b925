"""Which files are recordings in the formats that MNE reads, and which only accompany one.

Nothing here needs MNE.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxsz.errors import InputError
from jaxsz.signals.source import open_binary, read_text

VENDORS = {
    ".eeg": "Nihon Kohden",
    ".vhdr": "BrainVision",
    ".lay": "Persyst",
    ".set": "EEGLAB",
    ".fif": "FIF",
    ".fif.gz": "FIF",
}
"""The format of a recording, by the extension of its main file."""

COMPANIONS = {
    ".vhdr": (".eeg", ".vmrk", ".dat"),
    ".set": (".fdt",),
    ".lay": (".dat",),
    ".eeg": (".21E", ".PNT", ".LOG"),
}

_EDF_STARTS = (b"0       ", b"\xffBIOSEMI")
_NIHON_START = re.compile(rb"(EEG|QI|DAE)-\d")
# MNE follows a.fif with a-1.fif, a.fif.gz with a.fif-1.gz, and in BIDS split-01 with split-02.
_LATER_PART = re.compile(r"-\d+(?=\.fif(\.gz)?$)|(?<=\.fif)-\d+(?=\.gz$)", re.IGNORECASE)
_BIDS_PART = re.compile(r"_split-(\d+)(?=_[a-z]+\.fif)", re.IGNORECASE)


def ending(path: Path) -> str:
    """The extension in lower case, which may be `.fif.gz`."""
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def bare(path: Path) -> Path:
    """A recording's path without its extension, and without the number of a FIF part in BIDS."""
    name = _BIDS_PART.sub("", path.name)
    return path.with_name(name[: len(name) - len(ending(path))])


def vendor_of(path: Path) -> str | None:
    """The file's format if MNE reads it. None for an EDF file, whatever its extension."""
    vendor = VENDORS.get(ending(path))
    return None if vendor is None or is_edf(path) else vendor


def main_file(path: Path) -> Path:
    """The main file of the recording that `path` belongs to, such as `a.vhdr` for `a.vmrk`."""
    for main, others in COMPANIONS.items():
        if ending(path) in map(str.lower, others) and (found := beside(path, main)):
            is_own_recording = is_edf(path) or (main != ".eeg" and is_nihon_kohden(path))
            if not is_own_recording:
                return found
    return path


def is_recording(eeg: Path) -> bool:
    """Whether a `.eeg` file counts as a recording, and not as BrainVision's companion.

    Nihon Kohden's files count. So do BrainVision data whose header is missing, so that the loss is
    reported.
    """
    if is_nihon_kohden(eeg):
        return True
    if beside(eeg, ".vhdr") or not any(beside(eeg, end) for end in (".vmrk", ".21E", ".PNT")):
        return False
    for header in (path for path in _neighbours(eeg) if ending(path) == ".vhdr"):
        with contextlib.suppress(InputError):
            if named_file(header, read_text(header), "DataFile").lower() == eeg.name.lower():
                return False
    return True


def is_edf(path: Path) -> bool:
    """Whether a file begins with the version field of EDF or BDF. False if it cannot be read."""
    return _head(path).startswith(_EDF_STARTS)


def is_nihon_kohden(path: Path) -> bool:
    """Whether a file begins with the name of one of that maker's devices."""
    return bool(_NIHON_START.match(_head(path)))


def first_part(path: Path) -> Path | None:
    """Where a split FIF recording would begin, if the file is named like a later part of one."""
    if (match := _BIDS_PART.search(path.name)) and int(match[1]) > 1:
        return path.with_name(_BIDS_PART.sub(f"_split-{1:0{len(match[1])}}", path.name))
    first = unnumbered(path)
    return first if first != path and os.path.lexists(first) else None


def unnumbered(path: Path) -> Path:
    """`a.fif` for `a-1.fif`."""
    return path.with_name(_LATER_PART.sub("", path.name))


def beside(path: Path, suffix: str) -> Path | None:
    """The file of the same name with another extension, in either case."""
    spellings = (path.with_suffix(suffix.lower()), path.with_suffix(suffix.upper()))
    return next(filter(os.path.lexists, spellings), None)


def field(text: str, key: str) -> str:
    """The value in the first line `key=value`. Empty if there is no such line."""
    match = re.search(rf"^{key}[ \t]*=(.*)$", text, re.IGNORECASE | re.MULTILINE)
    return match[1].strip() if match else ""


def named_file(header: Path, text: str, key: str) -> str:
    """The name that a header gives, without the folders of the machine that wrote it."""
    return re.split(r"[/\\]", field(text, key))[-1].replace("$b", header.stem)


def companion(header: Path, text: str, key: str, suffix: str) -> Path:
    """The companion that a header names under `key`.

    If it is missing, that is an error: a file with a similar name could hold another recording.
    """
    name = named_file(header, text, key)
    if not name:
        raise InputError(f"{header}: It has no line {key}=, so it is no whole header of an EEG.")
    found = header.with_name(name)
    if not os.path.lexists(found):
        found = next((p for p in _neighbours(header) if p.name.lower() == name.lower()), found)
    if not os.path.lexists(found):
        remedy = "Put it beside this file."
        if twin := beside(header, suffix):
            remedy = f"If it was renamed {twin.name}, write {key}={twin.name} in {header.name}."
        raise InputError(f"{header}: Its companion {name} is missing. {remedy}")
    with open_binary(found):
        return found


def _neighbours(path: Path) -> Iterator[Path]:
    with contextlib.suppress(OSError):
        yield from sorted(path.parent.iterdir())


def _head(path: Path) -> bytes:
    with contextlib.suppress(InputError), open_binary(path) as file:
        return file.read(16)
    return b""
