"""A user's own recordings, with their seizures in a table or in EDF+ annotations."""

from collections.abc import Iterable
from pathlib import Path

from jaxsz.annotations.events import Annotation, annotate
from jaxsz.annotations.meaning import BOUNDARIES
from jaxsz.annotations.text import quote
from jaxsz.corpora.own_table import OwnTable
from jaxsz.corpora.reader import Folder, Reader
from jaxsz.errors import InputError
from jaxsz.signals.edf_header import is_edf_plus, patient_code
from jaxsz.signals.eeg import read_annotations, why_no_annotations
from jaxsz.signals.vendor_files import bare


class Custom(Reader):
    """Signal files under any names. It reads the folders that no other reader claims."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._table = OwnTable(folder)
        self.warnings += self._table.warnings
        self.columns = self._table.columns

    @staticmethod
    def claims(path: Path) -> bool:
        return True

    def annotated(self) -> Iterable[Path]:
        return list(self._table.entries)

    def patient(self, path: Path) -> str:
        if named := self._table.patient(path):
            return named
        self.warnings.append(
            "No table names the patients, so they are told apart by EDF+ patient code, or else by "
            "subfolder, or else by file. If that is wrong, splits by patient leak: add a table "
            "with the columns file and patient (--table, data.table)."
        )
        return guess_patient(self.folder.root, path)

    def split(self, path: Path) -> str | None:
        return self._table.split(path)

    def annotation(self, path: Path) -> Annotation:
        rows, warnings = self._table.seizures(path)
        if self.folder.seizure_text:
            notes = read_annotations(path)
            marked, doubts = self.mark_reader.seizures(notes, str(path))
            if not notes and (cause := why_no_annotations(path)):
                raise InputError(f"{path} {cause}: it cannot hold annotations.")
            rows, warnings = rows + marked, warnings + doubts
        return annotate(rows).warn(*warnings)

    def leftovers(self) -> Iterable[str]:
        texts = sorted(self.mark_reader.readings(), key=lambda each: -each.count)
        if self.folder.seizure_text and not any(each.read_as in BOUNDARIES for each in texts):
            seen = ", ".join(quote(each.text) for each in texts[:8])
            yield (
                f"No annotation marks a seizure with {self.folder.seizure_text!r}, so none was "
                f"found. The commonest texts are: {seen or 'none'}."
            )


def guess_patient(root: Path, path: Path) -> str:
    """The EDF+ patient code, or else the subfolder of `root`, or else the file's name."""
    first, *below = path.relative_to(root).parts
    code = patient_code(path) if is_edf_plus(path) else ""
    return code if code and code != "X" else first if below else bare(path).name
