"""Several corpora as one."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxsz.corpora.patients import settle_names
from jaxsz.corpora.recording import Corpus
from jaxsz.errors import InputError


def join_corpora(corpora: Sequence[Corpus]) -> Corpus:
    """All their recordings, named by their paths below the folder that holds all the corpora.

    Patients keep their names, so one who is in two of the corpora stays on one side of a split.
    """
    if len(corpora) == 1:
        return corpora[0]
    root = Path(os.path.commonpath([corpus.root for corpus in corpora]))

    def name(corpus: Corpus, own: str) -> str:
        return (corpus.root.relative_to(root) / own).as_posix()

    renamed = [
        replace(r, name=name(corpus, r.name), corpus=name(corpus, r.corpus))
        for corpus in corpora
        for r in corpus
    ]
    recordings = settle_names(renamed, merge=True)
    files = Counter(recording.path.resolve() for recording in recordings if not recording.samples)
    if twice := [path for path, count in files.items() if count > 1]:
        raise InputError(f"{twice[0]} is in two folders of data.root. List each corpus once.")
    warnings = [warning for corpus in corpora for warning in corpus.warnings]
    patients = Counter(patient for _, patient in {(r.corpus, r.patient) for r in recordings})
    if shared := sorted(patient for patient, count in patients.items() if count > 1):
        warnings.append(
            f"{len(shared)} patient name(s), such as {shared[0]}, occur in several corpora. "
            "Each is taken to be one person."
        )
    return Corpus(
        root=root,
        kind="+".join(sorted({corpus.kind for corpus in corpora})),
        recordings=recordings,
        skipped=tuple(replace(s, name=name(c, s.name)) for c in corpora for s in c.skipped),
        warnings=tuple(warnings),
        synthetic=any(corpus.synthetic for corpus in corpora),
        columns=tuple(column for corpus in corpora for column in corpus.columns),
        texts=tuple(text for corpus in corpora for text in corpus.texts),
    )
