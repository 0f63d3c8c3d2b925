from collections import Counter

import pytest

from jaxsz import describe
from jaxsz.corpora.registry import open_corpus
from jaxsz.errors import InputError
from tests.corpus_files import edf, spans, write

EVENTS = "onset\tduration\teventType\n5\t10\tsz_foc\n"


@pytest.mark.parametrize(
    ("name", "counts", "types"),
    [
        ("chbmit", (15, 107, 3654, 6392), {"seiz": 67}),
        ("siena", (9, 54, 1540, 3220), {"sz_foc_ia": 19, "sz_foc_f2b": 4, "sz_foc_a": 3}),
    ],
)
def test_real_excerpts(shared, name, counts, types):
    corpus = open_corpus(shared / f"data/{name}-excerpts")
    seizures = [seizure for recording in corpus for seizure in recording.seizures]
    assert (corpus.kind, corpus.skipped, corpus.warnings) == ("bids", (), ())
    assert Counter(seizure.type for seizure in seizures) == types
    assert counts == (
        len({recording.patient for recording in corpus}),
        len(corpus),
        sum(seizure.offset_s - seizure.onset_s for seizure in seizures),
        sum(recording.duration_s for recording in corpus),
    )


def test_parts_other_modalities_and_absent_files(tmp_path):
    write(tmp_path / "dataset_description.json", "{}")
    write(tmp_path / "participants.tsv", "participant_id\tsplit\nsub-001\ttrain\nsub-002\teval\n")
    for stem in ["sub-001/eeg/sub-001_task-a", "sub-002/ses-1/eeg/sub-002_ses-1_task-a_run-00"]:
        edf(tmp_path / f"{stem}_eeg.edf")
        write(tmp_path / f"{stem}_events.tsv", EVENTS)
    edf(tmp_path / "sub-001/ecg/sub-001_task-a_ecg.edf")
    edf(tmp_path / "sourcedata/chb01/chb01_01.edf")
    edf(tmp_path / "sub-003/eeg/sub-003_task-a_eeg.edf")
    write(tmp_path / "sub-004/eeg/sub-004_task-a_events.tsv", EVENTS)

    corpus = open_corpus(tmp_path, missing_events="unlabelled")
    assert [(r.patient, r.split) for r in corpus] == [("001", "train"), ("002", "eval")]
    assert spans(corpus[0]) == [(5, 15, "sz_foc")]
    assert [(s.name[:7], s.seizures) for s in corpus.skipped] == [("sub-003", 0), ("sub-004", 1)]
    assert open_corpus(tmp_path / "sub-002/ses-1")[0].split == "eval"


def test_runs_without_events_are_refused_until_the_user_says_what_they_are(tmp_path, capsys):
    for run in (1, 2):
        edf(tmp_path / f"sub-1/eeg/sub-1_run-{run}_eeg.edf")
    write(tmp_path / "sub-1/eeg/sub-1_run-1_events.tsv", EVENTS)
    with pytest.raises(InputError, match=r"1 BIDS run.*run-2.*--missing-events seizure-free"):
        open_corpus(tmp_path)
    with pytest.raises(InputError, match="Did you mean 'unlabelled'"):
        open_corpus(tmp_path, missing_events="unlabeled")
    free = open_corpus(tmp_path, missing_events="seizure-free")
    assert ([len(r.seizures) for r in free], free.skipped) == ([1, 0], ())
    assert len(open_corpus(tmp_path, missing_events="unlabelled").skipped) == 1
    assert describe.main([str(tmp_path), "--missing-events", "seizure-free"]) == 0
    assert "Recordings  2" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        "task-a_events.tsv",
        "sub-1/sub-1_events.tsv",
        "sub-1/eeg/sub-1_task-a_events.tsv",
        "sub-1/eeg/sub-1_task-a_run-1_eeg_events.tsv",
    ],
)
def test_events_are_inherited_and_a_runs_own_come_first(tmp_path, name):
    edf(tmp_path / "sub-1/eeg/sub-1_task-a_run-1_eeg.edf")
    write(tmp_path / "task-b_events.tsv", EVENTS.replace("5", "7"))
    write(tmp_path / name, EVENTS)
    corpus = open_corpus(tmp_path)
    assert (spans(corpus[0]), corpus.skipped) == ([(5, 15, "sz_foc")], ())
    write(tmp_path / "sub-1/eeg/sub-1_task-a_run-1_events.tsv", EVENTS.replace("5", "6"))
    assert spans(open_corpus(tmp_path)[0]) == [(6, 16, "sz_foc")]


@pytest.mark.parametrize("end", ["01_events.tsv", "1_events.csv", "1_eeg_annotations.tsv"])
def test_a_run_with_misnamed_events_is_not_seizure_free(tmp_path, end):
    for run in (1, 10):
        edf(tmp_path / f"sub-1/eeg/sub-1_run-{run}_eeg.edf")
    write(tmp_path / f"sub-1/eeg/sub-1_run-{end}", EVENTS)
    write(tmp_path / "sub-1/eeg/sub-1_run-10_events.json", "{}")
    corpus = open_corpus(tmp_path, missing_events="seizure-free")
    assert [each.path.name for each in corpus] == ["sub-1_run-10_eeg.edf"]
    assert f"{end} may hold the events" in corpus.skipped[-1].reason
