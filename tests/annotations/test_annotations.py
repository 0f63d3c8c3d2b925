import pytest

from jaxsz.annotations.event_files import find_annotation_files, read_events
from jaxsz.errors import InputError
from tests.corpus_files import nedc_csv, says, spans, write

TSV = "onset\tduration\teventType\trecordingDuration\n"
TSE = "version = tse_v1.0.0\n\n"
LBL = """version = lbl_v1.0.0
montage = 0, FP1-F7: EEG FP1-REF --  EEG F7-REF
number_of_levels = 1
level[0] = 1
symbols[0] = {0: '(null)', 1: 'fnsz', 2: 'bckg'}
label = {0, 0, 0.0000, 10.5000, 0, [0.0, 0.0, 1.0]}
label = {0, 0, 10.5000, 20.0000, 0, [0.0, 1.0, 0.0]}
label = {0, 0, 15.0000, 30.0000, 1, [0.0, 1.0, 0.0]}
"""


@pytest.mark.parametrize(
    ("name", "text", "duration_s"),
    [
        ("a.csv_bi", nedc_csv(("TERM", 10.5, 30, "fnsz")), 100),
        (
            "a.csv",
            nedc_csv(("A", 10.5, 20, "fnsz"), ("B", 15, 30, "fnsz"), ("C", 0, 99, "bckg")),
            100,
        ),
        ("a.csv_bi", nedc_csv(("TERM", 20, 30, "fnsz"), ("TERM", 10.5, 20, "fnsz")), 100),
        ("A.CSV", '"# duration = 100,00 secs";;\nSTART_TIME;stop_time;label\n10,5;30; FNSZ\n', 100),
        ("a.tse", f"{TSE}0 10.5 bckg 1.0\n10.5 30 fnsz 1.0\n30 100 nesz 1.0\n\n", 100),
        ("a.tse_bi", f"{TSE}# a comment\n10.5 30 bckg 0.1 fnsz 0.9\n", None),
        ("a.lbl", LBL, None),
        ("a_events.tsv", f"{TSV}10.50\t19.50\tfnsz\t100.00\r\n", 100),
        ("a_events.tsv", "trial_type\tonset\tduration\nfnsz\t10.5\t19.5\nimpd\t3\tn/a\n", None),
    ],
)
def test_every_format_gives_the_same_seizure(tmp_path, name, text, duration_s):
    annotation = read_events(write(tmp_path / name, text))
    assert spans(annotation) == [(10.5, 30, "fnsz")]
    assert (annotation.duration_s, annotation.warnings) == (duration_s, ())


def test_a_background_stub_does_not_shorten_the_recording(tmp_path):
    annotation = read_events(write(tmp_path / "a.csv_bi", nedc_csv(("TERM", 1.2, 2.5, "bckg"))))
    assert (annotation.seizures, annotation.duration_s, annotation.warnings) == ((), 100, ())


@pytest.mark.parametrize(
    ("label", "code"),
    [
        ("sz", "seiz"),
        ("Seizure", "seiz"),
        ("sz-foc-ia", "sz_foc_ia"),
        ("SZ_GEN_M_TONICCLONIC", "sz_gen_m_tonicClonic"),
        ("(Focal-onset-epileptic-seizure, Awake)", "seiz"),
    ],
)
def test_spellings_of_a_code(tmp_path, label, code):
    path = write(tmp_path / "events.tsv", f"{TSV}1\t2\t{label}\t100\n")
    assert spans(read_events(path)) == [(1, 3, code)]


@pytest.mark.parametrize(
    ("rows", "expected", "warning"),
    [
        ([(90, 120, "seiz")], [(90, 100, "seiz")], "past the end"),
        ([(-5, 10, "seiz")], [(0, 10, "seiz")], "starts before 0 s"),
        ([(1, 50, "seiz"), (5, 9, "seiz")], [(1, 50, "seiz")], "line 5: merged 2 overlapping"),
        ([(1, 6, "fnsz"), (5, 20, "gnsz")], [(1, 20, "gnsz")], "mixed types"),
        ([(1, 6, "gnsz"), (1, 6, "fnsz")], [(1, 6, "fnsz")], "a tie"),
        ([], [], "has no rows"),
    ],
)
def test_faulty_events_are_reported(tmp_path, rows, expected, warning):
    path = write(tmp_path / "a.csv_bi", nedc_csv(*(("TERM", *row) for row in rows)))
    annotation = read_events(path)
    assert spans(annotation) == expected
    assert says(annotation.warnings, "a.csv_bi", warning)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv_bi", nedc_csv(("TERM", 9, 3, "seiz")), "line 5: the seizure is reversed"),
        ("a.csv_bi", nedc_csv(("TERM", 110, 120, "seiz")), "no part inside"),
        ("a.csv_bi", nedc_csv(("TERM", 5, 5, "seiz")), "line 5: the seizure has a length of 0"),
        ("a.csv_bi", nedc_csv(("TERM", 1, 6, "fnzs")), "line 5: the label 'fnzs' is not known"),
        ("events.tsv", f"{TSV}1\t2\tE2\t100\n", "line 2, 'E2': the label is not known"),
        ("events.tsv", f"{TSV}1\t0\tsz\t100\n", "line 2: the seizure has no duration"),
        ("a.csv_bi", nedc_csv() + "TERM,1.0,2", "line 5 has no label"),
        ("a.tse", f"{TSE}0 10\n", "line 3: expected start, stop"),
        ("a.lbl", LBL[:-9], "line 8: expected label ="),
        ("events.tsv", f"{TSV}1\tn/a\tsz\t100\n", "line 2: the seizure has no duration"),
        ("events.tsv", f"{TSV}1\t2\tsz\t100\n5\t2\tsz\t200\n", "both 100 s and 200 s"),
        ("a.txt", "text", "not an annotation file"),
    ],
)
def test_what_cannot_be_known_is_refused(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read_events(write(tmp_path / name, text))


def test_real_seizeit2_events(shared):
    files = find_annotation_files([shared / "data/annotations/bids"])
    annotations = [read_events(path) for path in files]
    assert [len(annotation.seizures) for annotation in annotations] == [0, 0, 1, 1, 3, 6, 0]
    assert not any(annotation.warnings for annotation in annotations)
    assert spans(annotations[2]) == [(57975, 58047, "sz_foc_ia_nm")]
    assert annotations[5].seizures[3].type == "sz_uo_m_tonicMyio"
    assert annotations[6].duration_s == 14024
