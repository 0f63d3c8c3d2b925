"""One recording's output files, which are replaced together and only if nothing is lost by that."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from jaxsz.errors import InputError
from jaxsz.signals.eeg import signal_files
from jaxsz.storage import make_folder, read_document, write_document

FORMAT = 1
_REMEDY = "Choose another --out, or move the file away."


def ending_in(stem: Path, ending: str) -> Path:
    """The path of the output with this ending, such as `night.html` for the stem `night`."""
    return stem.with_name(stem.name + ending)


def written_endings(stem: Path) -> list[str]:
    """The endings of the files that `predict` wrote for `stem`, changed since or not."""
    return [end for end in _read_record(stem)["files"] if os.path.lexists(ending_in(stem, end))]


class Outputs:
    """The files of one recording, each named `stem` plus an ending.

    A hidden record beside them holds the SHA-256 of the recording, and of each file as written.

    Args:
        endings: Those of the files to write or to remove. Any that were written before are added.

    Raises:
        InputError: One of these files exists, and is no unchanged output of this recording.
    """

    def __init__(self, recording: Path, stem: Path, endings: Collection[str]) -> None:
        self._recording, self._stem = recording, stem
        self._digests = [_digest(file) for file in signal_files(recording)]
        self.endings = sorted({*endings, *written_endings(stem)})
        self._existing()

    @contextlib.contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yields a stem to write to. Afterwards its files take the place of all the earlier ones.

        If the block fails, the earlier files stay as they are, and nothing else is left.
        """
        stem = self._stem
        make_folder(stem.parent, "Choose another folder with --out.")
        try:
            with tempfile.TemporaryDirectory(".partial", ".", stem.parent) as folder:
                staged = Path(folder, stem.name)
                yield staged
                made = (end for end in self.endings if ending_in(staged, end).exists())
                new, old = {end: _digest(ending_in(staged, end)) for end in made}, self._existing()
                # With both digests, the next run also mends one that is killed between two renames.
                files = {
                    end: [each[end] for each in (new, old) if end in each] for end in new | old
                }
                source = {"recording": self._recording.absolute(), "digests": self._digests}
                write_document(_record(stem), FORMAT, source | {"files": files})
                for end in sorted(new, key=old.__contains__):  # Only a new name can need space.
                    ending_in(staged, end).replace(ending_in(stem, end))
                for end in old.keys() - new.keys():
                    ending_in(stem, end).unlink()
        except OSError as error:
            raise InputError(
                f"Cannot write the outputs of {self._recording} to {stem.parent}: "
                f"{error.strerror or error}. Put that right, and repeat the command."
            ) from None

    def _existing(self) -> dict[str, str]:
        """The digests of the files that are there, each of which must be fit to replace."""
        record, digests = _read_record(self._stem), {}
        for end in self.endings:
            if not os.path.lexists(file := ending_in(self._stem, end)):
                continue
            if end not in record["files"]:
                raise InputError(f"{file} exists, with no record that predict wrote it. {_REMEDY}")
            if record["digests"] != self._digests:
                raise InputError(
                    f"{file} belongs to another recording than {self._recording}: it was made "
                    f"from {record['recording']} as that was then. Choose another --out."
                )
            digests[end] = _digest(file) if file.is_file() else ""
            if digests[end] not in record["files"][end]:
                raise InputError(f"{file} has been changed since predict wrote it. {_REMEDY}")
        return digests


def _record(stem: Path) -> Path:
    return stem.with_name(f".{stem.name}.jaxsz")


def _read_record(stem: Path) -> dict[str, Any]:
    """The record. One that is absent or damaged vouches for no file."""
    with contextlib.suppress(InputError):
        if (record := read_document(_record(stem), FORMAT)).keys() >= {"digests", "files"}:
            return record
    return {"files": {}}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
