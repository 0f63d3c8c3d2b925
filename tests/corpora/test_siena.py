import shutil
from datetime import datetime

import pytest

from jaxsz.corpora.registry import open_corpus
from jaxsz.errors import InputError
from tests.corpus_files import edf, says, spans, write


def entry(name, start, *seizures):
    text = f"File name: {name}\r\nRegistration start time: {start}\n"
    line = "Seizure n 1 (in sleep):\nSeizure start time: {} \nEnd time:{}\n"
    return text + "".join(line.format(*pair) for pair in seizures)


def offsets(folder, text, stems):
    """What a list says of these files. Their headers give no time, so the listed start counts."""
    for stem in stems:
        path = edf(folder / f"{stem}.edf", 13 * 3600)
        write(path, path.read_bytes().replace(b"00.00.00", b"xx.xx.xx", 1))
    write(folder / f"Seizures-list-{stem[:4]}.txt", text)
    return {each.path.stem: [span[:2] for span in spans(each)] for each in open_corpus(folder)}


def test_real_lists(shared, tmp_path):
    first = {
        "PN00-1": [(1143, 1213)],
        "PN00-2": [(1220, 1274)],
        "PN00-3": [(765, 825)],
        "PN00-4": [(1006, 1080)],
        "PN00-5": [(904, 971)],
    }
    last = {"PN16-1": [(7184, 7307)], "PN16-2": [(8574, 8681)]}
    for patient, expected in {"PN00": first, "PN16": last}.items():
        text = (shared / f"data/annotations/siena/Seizures-list-{patient}.txt").read_bytes()
        assert offsets(tmp_path / patient, text, expected) == expected


def test_real_list_and_types_in_a_corpus(shared, tmp_path):
    edf(tmp_path / "PN00/PN00-3.edf", 900, datetime(2016, 1, 1, 18, 15, 44))
    shutil.copy(shared / "data/annotations/siena/subject_info.csv", tmp_path)
    shutil.copy(shared / "data/annotations/siena/Seizures-list-PN00.txt", tmp_path / "PN00")
    for root in (tmp_path, tmp_path / "PN00"):
        corpus = open_corpus(root)
        assert [(r.patient, spans(r)) for r in corpus] == [("PN00", [(765, 825, "IAS")])]
        assert [skipped.seizures for skipped in corpus.skipped] == [1, 1, 1, 1]
        assert says(corpus.warnings, "19:29:29 is a known typo")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            entry("PN01.edf", "19.00.44", ("21:51:02", "21.51.56"), ("07.53.17", "07.54.31")),
            {"PN01-1": [(10218, 10272), (46353, 46427)]},
        ),
        (entry("PNO6-2.edf", "23.59.00", ("23.59.50", "00.00.10")), {"PN06-2": [(50, 70)]}),
        (entry("PN11-.edf", "16.00.00", ("16:13.23", "16.14.00")), {"PN11-1": [(803, 840)]}),
        (
            entry("PN10-2.edf", "09.30.15", ("11.40.13", "11.41.04 opure 11.40.43")),
            {"PN10-2": [(7798, 7849)]},
        ),
        (
            entry(
                "PN10-3.edf",
                "13.33.18",
                ("15.43.53 (CLINICAL ONSET); 15.43.59 (ELECTRIC ONSET)", "15.45.02"),
            ),
            {"PN10-3": [(7841, 7904)]},
        ),
        (
            entry("PN10-7.8.9.edf", "1 6.49.25", ("17.35.13 (CLINICAL ONSET)", "17.36.01")),
            {"PN10-7.8.9": [(2748, 2796)]},
        ),
        (
            entry("PN12-1.2.edf", "10.00.00", ("10.00.10", "10.00.20"))
            + "Seizure n 2\nFile name: PN12-1.2.edf\nStart time: 10.01.00\nEnd time: 10.01.30",
            {"PN12-1.2": [(10, 20), (60, 90)]},
        ),
    ],
)
def test_known_faults_of_the_lists(tmp_path, text, expected):
    assert offsets(tmp_path, text, expected) == expected


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        (f"File name: PN12-{'9' * 300}.edf", "line 6: .* is not a file name"),
        ("Seizure n 2\n", "line 6: the seizure has no times"),
        ("Start time: 10.05.00\n", "line 6: the seizure needs both"),
        ("Start time: 10.05\nEnd time: 10.06.00", "line 6: '10.05' is not a time of day"),
    ],
)
def test_a_damaged_list_is_refused(tmp_path, ending, message):
    text = entry("PN12-3.edf", "10.00.00", ("10.00.10", "10.00.20")) + ending
    with pytest.raises(InputError, match=message):
        offsets(tmp_path, text, ["PN12-3"])


@pytest.mark.parametrize(
    ("listed", "header"), [("16.17.45", (19, 17, 45)), ("19.17.45", (0, 0, 0))]
)
def test_the_header_decides_the_start_unless_it_is_anonymised(tmp_path, listed, header):
    edf(tmp_path / "PN14-3.edf", 100, datetime(2016, 1, 1, *header))
    write(
        tmp_path / "Seizures-list-PN14.txt", entry("PN14-3.edf", listed, ("19.18.05", "19.18.46"))
    )
    corpus = open_corpus(tmp_path)
    assert spans(corpus[0]) == [(20, 61, "seiz")]
    assert says(corpus.warnings, "in its header; counted from 19:17:45")
    assert says(corpus.warnings, "no subject_info.csv")
