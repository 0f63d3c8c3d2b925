import re

import pytest

from jaxsz.corpora.registry import open_corpus
from tests.corpus_files import edf, says, spans, write


def block(name, *times, declared=None):
    """Every seizure is numbered 1, as one real summary has it."""
    count = len(times) if declared is None else declared
    head = f"File Name: {name}.edf\nFile End Time: 24:40:10\nNumber of Seizures in File: {count}\n"
    line = "Seizure 1 Start Time:  {} seconds\nSeizure End Time: {} seconds\n"
    return head + "".join(line.format(*pair) for pair in times) + "\n"


@pytest.mark.parametrize(
    ("case", "counts"),
    [
        ("chb01", (42, 7, 442)),
        ("chb05", (39, 5, 558)),
        ("chb08", (20, 5, 919)),
        ("chb09", (19, 4, 276)),
        ("chb15", (40, 20, 1992)),
        ("chb17", (21, 3, 293)),
    ],
)
def test_real_summaries(shared, tmp_path, case, counts):
    text = (shared / f"data/annotations/chbmit/{case}-summary.txt").read_bytes()
    write(tmp_path / f"{case}-summary.txt", text)
    for name in re.findall(r"\S+\.edf", text.decode()):
        edf(tmp_path / name, 4 * 3600)
    files = open_corpus(tmp_path)
    seizures = [seizure for recording in files for seizure in recording.seizures]
    assert (len(files), len(seizures), sum(s.offset_s - s.onset_s for s in seizures)) == counts


def test_odd_names_and_cases(tmp_path):
    listed = {
        "chb02": block("chb02_16+", (10, 20), (30, 45)),
        "chb17": block("chb17a_03")
        + "Channels changed:\nChannel 1: -\n"
        + block("chb17b_63", (1, 2)),
        "chb21": block("chb21_01"),
        "chb24": block("chb24_01", (5, 6)),
    }
    for case, text in listed.items():
        write(tmp_path / case / f"{case}-summary.txt", text)
    for stem in ["chb02_16+", "chb17a_03", "chb17b_63", "chb21_01", "chb24_01", "chb24_02"]:
        edf(tmp_path / stem[:5] / f"{stem}.edf")

    corpus = open_corpus(tmp_path)
    assert (corpus.kind, corpus.skipped) == ("chbmit", ())
    assert [(r.patient, len(r.seizures)) for r in corpus] == [
        *[("chb02", 2), ("chb17", 0), ("chb17", 1)],
        *[("chb01", 0), ("chb24", 1), ("chb24", 0)],
    ]
    assert spans(corpus[0]) == [(10, 20, "seiz"), (30, 45, "seiz")]
    assert says(corpus.warnings, "chb24-summary.txt lists only files with seizures")
    assert len(open_corpus(tmp_path / "chb17")) == 2


def test_files_whose_seizures_are_unknown_are_skipped(tmp_path):
    text = block("chb05_01") + block("chb05_02", (1, 2), declared=2) + block("chb05_04", (1, 2))
    write(tmp_path / "chb05-summary.txt", text)
    for stem in ["chb05_01", "chb05_02", "chb05_03", "chb06_01"]:
        edf(tmp_path / f"{stem}.edf")

    corpus = open_corpus(tmp_path)
    assert [recording.name for recording in corpus] == ["chb05_01.edf"]
    reasons = ["line 5: the number of", "does not list", "is missing", "no annotation file"]
    assert all(r in skipped.reason for r, skipped in zip(reasons, corpus.skipped, strict=True))
    assert [skipped.seizures for skipped in corpus.skipped] == [0, 0, 1, 0]
