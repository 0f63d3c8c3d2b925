import pytest

from jaxsz.corpora.registry import open_corpus
from tests.corpus_files import edf, nedc_csv, says, spans, write

FOLDER = "edf/train/aaaaaaab/s001_2003/01_tcp_ar"


def recording(root, name, **annotations):
    path = edf(root / f"{name}.edf")
    for suffix, text in annotations.items():
        write(path.with_suffix(f".{suffix}"), text)


def quiet(root, name):
    recording(root, name, csv_bi=nedc_csv(("TERM", 1, 2, "bckg")))


@pytest.mark.parametrize("below", ["", "edf/dev_test", "edf/dev_test/02_tcp_le/002/00000258"])
def test_version_1_from_any_folder(tmp_path, below):
    recording(
        tmp_path,
        "edf/dev_test/02_tcp_le/002/00000258/s002_2003_07_21/00000258_s002_t000",
        tse="version = tse_v1.0.0\n\n0 40 bckg 1.0\n40 100 cpsz 1.0\n",
        tse_bi="version = tse_v1.0.0\n\n0 40 bckg 1.0\n40 100 seiz 1.0\n",
    )
    corpus = open_corpus(tmp_path / below)
    assert (corpus.kind, corpus.warnings) == ("tusz", ())
    assert [(r.patient, r.split, spans(r)) for r in corpus] == [
        ("00000258", "dev", [(40, 100, "cpsz")])
    ]


def test_version_2_takes_times_from_csv_bi_and_types_from_channels(tmp_path):
    recording(
        tmp_path,
        f"{FOLDER}/aaaaaaab_s001_t000",
        csv_bi=nedc_csv(
            ("TERM", 10, 40, "seiz"), ("TERM", 50, 60, "seiz"), ("TERM", 70, 75, "seiz")
        ),
        csv=nedc_csv(
            ("FP1-F7", 0, 100, "bckg"),
            ("F7-T3", 10, 30, "fnsz"),
            ("T3-T5", 25, 40, "gnsz"),
            ("T5-O1", 25, 40, "gnsz"),
            ("F7-T3", 50, 60, "absz"),
            ("F7-T3", 90, 95, "absz"),
        ),
    )
    corpus = open_corpus(tmp_path)
    assert spans(corpus[0]) == [(10, 40, "gnsz"), (50, 60, "absz"), (70, 75, "seiz")]
    assert len(corpus.warnings) == 3
    assert says(corpus.warnings, "mixed types (gnsz 30 s, fnsz 20 s)")
    assert says(corpus.warnings, "no type for the seizure at 70 to 75 s")
    assert says(corpus.warnings, "90 to 95 s disagrees with aaaaaaab_s001_t000.csv_bi")


def test_a_recording_with_a_seizure_in_its_channels_only_is_not_seizure_free(tmp_path):
    for name in "ab":
        quiet(tmp_path, f"{name}_s001_t000")
    write(tmp_path / "a_s001_t000.csv", nedc_csv(("A", 1, 5, "fnsz"), ("B", 3, 9, "fnsz")))
    (skipped,) = open_corpus(tmp_path).skipped
    assert (skipped.seizures, "a_s001_t000.csv_bi has none" in skipped.reason) == (1, True)


def test_either_file_of_version_2_serves_alone(tmp_path):
    recording(tmp_path, "a_s001_t000", csv=nedc_csv(("A", 1, 5, "tcsz"), ("B", 3, 9, "tcsz")))
    recording(tmp_path, "b_s001_t000", csv_bi=nedc_csv(("TERM", 1, 9, "seiz")))
    corpus = open_corpus(tmp_path)
    assert [spans(r) for r in corpus] == [[(1, 9, "tcsz")], [(1, 9, "seiz")]]
    assert says(corpus.warnings, "b_s001_t000.csv_bi has no .csv")


def test_duplicates_are_used_once_and_shared_patients_are_named(tmp_path):
    quiet(tmp_path, f"{FOLDER}/aaaaaaab_s001_t000")
    quiet(tmp_path, "edf/eval/aaaaaaab/s003_2015_08_24/01_tcp_ar/aaaaaaab_s003_t000")
    quiet(tmp_path, "edf/eval/aaaaaaab/s003_2015_08_24/03_tcp_ar_a/aaaaaaab_s003_t000")
    corpus = open_corpus(tmp_path)
    assert [(r.split, r.path.parent.name) for r in corpus] == [
        ("eval", "03_tcp_ar_a"),
        ("train", "01_tcp_ar"),
    ]
    assert says([skipped.reason for skipped in corpus.skipped], "is a duplicate of")
    assert corpus.warnings == ("Patient aaaaaaab is in more than one official part: eval, train.",)
