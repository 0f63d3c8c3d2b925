import numpy as np
import pytest

from jaxsz import corpus_from_arrays
from jaxsz.corpora.joined import join_corpora
from jaxsz.corpora.patients import require_known_patients
from jaxsz.corpora.registry import open_corpus
from jaxsz.corpora.summary import summarise
from jaxsz.errors import InputError
from tests.corpus_files import edf, write


def patients(corpus):
    return [each.patient if each.patient_known else None for each in corpus]


def with_table(root, **names):
    for file in names:
        edf(root / f"{file}.edf")
    rows = "".join(f"{file},{name},,\n" for file, name in names.items())
    write(root / "seizures.csv", f"file,patient,onset,offset\n{rows}")
    return open_corpus(root)


def test_a_table_without_a_patient_column_invents_no_patients(tmp_path):
    names = ["a", "chb21_03", "night/b", "sub-07_run-1"]
    for name in names:
        edf(tmp_path / f"{name}.edf")
    edf(tmp_path / "z.edf", notes=[], code="P9")
    write(tmp_path / "seizures.csv", "file,onset,offset\n" + ",1,2\n".join([*names, "z", ""]))
    corpus = open_corpus(tmp_path, table=tmp_path / "seizures.csv")
    assert patients(corpus) == [None, "chb01", None, "07", "P9"]
    with pytest.raises(InputError, match=r"A split needs known patients.* 2 rec.*'patient'"):
        require_known_patients(corpus.recordings, "a split")
    summary = summarise(tmp_path, table=tmp_path / "seizures.csv")
    assert (summary["patients"], summary["recordings_without_patient"]) == (3, 2)


@pytest.mark.parametrize("name", ["unknown", "?", "Anonymised", "REDACTED", "n.a."])
def test_a_table_that_names_nobody_leaves_the_patient_unknown(tmp_path, name):
    corpus = with_table(tmp_path, a=name, b="0", c="anon7", d="Nadia")
    assert patients(corpus) == [None, "0", "anon7", "Nadia"]


@pytest.mark.parametrize(
    "code",
    [
        *("0", "X", "000", "Anonymous", "unknown", "XXXX", "-1", "99999", "111111", "12345678"),
        *("ANON_000", "Patient_ID", "No_Name", "John_Doe", "redacted", "default", "de-identified"),
    ],
)
def test_an_anonymisers_code_does_not_overrule_folders_and_labels(tmp_path, code):
    for name in ("ann/a", "bob/a", "loose", "more/sub-3_a"):
        edf(tmp_path / f"{name}.edf", notes=[(1, 2, "sz")], code=code)
    assert patients(open_corpus(tmp_path, seizure_text="sz")) == ["ann", "bob", None, "3"]


@pytest.mark.parametrize("names", [("01", "1"), ("P01", "p1"), ("7", "7.0"), ("p_1", "p-1")])
def test_names_that_may_be_one_patient_are_refused(tmp_path, names):
    with pytest.raises(InputError, match="may be one person"):
        with_table(tmp_path, a=names[0], b=names[1])
    signal = np.random.default_rng(0).normal(0, 20, (1, 1000))
    given = {"signal": signal, "channels": ["Fp1"], "rate_hz": 100, "seizures": []}
    with pytest.raises(InputError, match="may be one person"):
        corpus_from_arrays([dict(given, patient=name) for name in names])


def test_other_names_stay_apart_and_joined_corpora_merge_what_is_in_doubt(tmp_path):
    one = with_table(tmp_path / "one", a="1-12", b="11-2", c="10", d="01")
    assert patients(one) == ["1-12", "11-2", "10", "01"]
    assert patients(join_corpora([one, with_table(tmp_path / "two", a="1")]))[-1] == "01"


@pytest.mark.parametrize(
    ("name", "labels", "expected"),
    [
        ("Excerpts", ("chb01", "chb21"), ["chb01", "chb01"]),
        ("BIDS CHB-MIT Scalp EEG Database", ("01", "21"), ["01", "01"]),
        ("Ward 3", ("01", "21"), ["01", "21"]),
    ],
)
def test_chb01_and_chb21_are_one_person_in_bids(tmp_path, name, labels, expected):
    write(tmp_path / "dataset_description.json", f'{{"Name": "{name}"}}')
    for label in labels:
        edf(tmp_path / f"sub-{label}/eeg/sub-{label}_eeg.edf")
    assert patients(open_corpus(tmp_path, missing_events="seizure-free")) == expected


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        ("ann/1:K7 ann/2:Q2 bob/1:Z5 bob/2:Z5 eve/1:R4", "ann ann Z5 Z5 R4"),
        ("ann/1:K7 ann/2:X bob/1:X", "K7 K7 bob"),
        ("day/1:K7 day/2:Q2 night/1:K7 night/2:Z5", "K7 Q2 K7 Z5"),
        ("edf/1:K7 edf/2:Q2", "K7 Q2"),
    ],
)
def test_codes_that_differ_for_each_file_do_not_overrule_subfolders(tmp_path, codes, expected):
    for name, code in (each.split(":") for each in codes.split()):
        edf(tmp_path / f"{name}.edf", notes=[(1, 2, "sz")], code=code)
    assert patients(open_corpus(tmp_path, seizure_text="sz")) == expected.split()
