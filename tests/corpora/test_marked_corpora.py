import json

import pytest

from jaxsz import describe, score
from jaxsz.configuration.schema import base_config
from jaxsz.corpora.references import References
from jaxsz.corpora.registry import find_signal_files, open_corpus, read_corpus
from jaxsz.errors import InputError
from jaxsz.signals.edf_events import write_annotation_file
from jaxsz.training.inputs import open_data
from tests.corpus_files import edf, says, spans, write

HEADER = "onset\tduration\ttrial_type\n"
PAIR = [(100, None, "sz onset"), (160, None, "sz offset")]


def bids(root, subject, rows, notes=None):
    stem = root / f"sub-{subject}/eeg/sub-{subject}_task-a"
    lines = "".join(f"{at}\t{length or 0}\t{text}\n" for at, length, text in rows)
    write(stem.with_name(f"{stem.name}_events.tsv"), HEADER + lines)
    return edf(stem.with_name(f"{stem.name}_eeg.edf"), 300, notes=notes)


@pytest.mark.parametrize("seizure_text", [None, "seizure|sz"])
def test_bids_rows_without_durations(tmp_path, seizure_text):
    path = bids(tmp_path, 1, PAIR)
    bids(tmp_path, 2, [(0, 300, "bckg")])
    bids(tmp_path, 3, [(10, 5, "sz"), PAIR[0]])
    corpus = open_corpus(tmp_path, seizure_text=seizure_text)
    assert [(r.patient, spans(r)) for r in corpus] == [("1", [(100, 160, "seiz")]), ("2", [])]
    assert [skipped.seizures for skipped in corpus.skipped] == [2]
    references = References([tmp_path], seizure_text=seizure_text)
    assert references.of(path).seizures == corpus[0].seizures


def test_the_seizure_text_is_for_the_rows_or_the_notes_that_have_it(tmp_path):
    bids(tmp_path / "rows", 1, [(100, None, "Kejang start"), (160, None, "Kejang stop")])
    bids(tmp_path / "rows", 2, [(0, 300, "bckg")], notes=[(5, 5, "Kejang")])
    corpus = open_corpus(tmp_path / "rows", seizure_text="kejang")
    assert (corpus.kind, [spans(r) for r in corpus]) == ("bids", [[(100, 160, "seiz")]])
    assert "marks a seizure, but" in corpus.skipped[0].reason

    for name, rows in [("notes", [(0, 300, "bckg")]), ("both", PAIR)]:
        bids(tmp_path / name, 1, rows, notes=PAIR)
        corpus = open_corpus(tmp_path / name, seizure_text="sz")
        assert (corpus.kind, spans(corpus[0])) == ("custom", [(100, 160, "seiz")])


def test_describe_lists_texts_and_takes_rulings(tmp_path, capsys):
    notes = [*PAIR, (1, None, "Eyes closed"), (2, None, "Eyes closed"), (200, 9, "PNES")]
    edf(tmp_path / "a.edf", 300, notes=notes)
    edf(tmp_path / "b.edf", 300, notes=[PAIR[0]])
    edf(tmp_path / "c.edf", 300, notes=[(5, 5, "Seizure blorp")])

    def run(*arguments):
        assert describe.main([str(tmp_path), "--seizure-text=seizure|sz", *arguments]) == 0
        return capsys.readouterr().out

    summary = json.loads(run("--json"))
    assert (summary["recordings"], summary["seizures"], summary["seizures_lost"]) == (1, 1, 1)
    assert [(each["text"], each["count"], each["read_as"]) for each in summary["texts"]] == [
        ("sz onset", 2, "start"),
        ("sz offset", 1, "end"),
        ("PNES", 1, "denied"),
        ("Seizure blorp", 1, "unclear"),
        ("Eyes closed", 2, "other"),
    ]
    lines = [" ".join(line.split()) for line in run("--marks=*blorp=seizure:x,zz=end").split("\n")]
    assert {"1 seizure:x (as set) Seizure blorp", "2 start sz onset"} <= set(lines)
    assert says(lines, "Skipped, with 1 seizures lost")
    assert says(lines, "no note or row reads 'zz'")


def test_rulings_reach_bids_from_a_config_and_from_python(tmp_path):
    path = bids(tmp_path, 1, [(10, 5, "GTC")])
    assert not read_corpus(tmp_path).recordings
    config = base_config()
    config.data.root, config.data.marks = str(tmp_path), "GTC=seizure:tcsz"
    assert spans(open_data(config)[0]) == [(10, 15, "tcsz")]
    assert spans(open_corpus(tmp_path, marks={"gtc": "ignore"})[0]) == []
    assert spans(References([path], marks="GTC=seizure").of(path)) == [(10, 15, "seiz")]


def test_other_signals_in_a_bids_tree_are_passed_over(tmp_path):
    eeg, ecg = bids(tmp_path, 1, PAIR), edf(tmp_path / "sub-1/ecg/sub-1_task-a_ecg.edf")
    edf(tmp_path / "sub-1/emg/sub-1_task-a_emg.edf")
    assert find_signal_files([tmp_path]) == [eeg]
    assert find_signal_files([str(ecg)]) == [ecg]
    with pytest.raises(InputError, match="holds no EEG"):
        find_signal_files([ecg.parent])


@pytest.mark.parametrize(
    ("sidecar", "has_recording", "duration_s"),
    [
        ('{"RecordingDuration": 250.5}', False, 250.5),
        ('{"RecordingDuration": 250.5}', True, 300),
        ('{"RecordingDuration": "n/a"}', False, None),
    ],
)
def test_score_finds_the_duration_beside_the_reference(
    tmp_path, capsys, sidecar, has_recording, duration_s
):
    path = bids(tmp_path / "ref", 1, [(100, 60, "x")])
    write(path.with_suffix(".json"), sidecar)
    if not has_recording:
        path.unlink()
    write(tmp_path / "hyp/sub-1_task-a_events.tsv", f"{HEADER}110\t20\tsz\n")
    folders = [f"--{name}={tmp_path / name}" for name in ("ref", "hyp")]
    assert score.main([*folders, "--marks=x=seizure", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["per_file"]
    assert (row["duration_s"], row["ovlp"]["hits"]) == (duration_s, 1)


def test_score_counts_the_alarms_that_predict_writes_as_notes(tmp_path, capsys):
    reference = write(tmp_path / "a_events.tsv", f"{HEADER}100\t60\tsz\n")
    alarms = [(110, 20, "Seizure alarm 0.93: end"), (250, 1, "Seizure alarm 0.50")]
    write_annotation_file(tmp_path / "a_events.edf", alarms, None, None, "jaxsz")
    assert score.main([f"--ref={reference}", f"--hyp={tmp_path / 'a_events.edf'}", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["per_file"]
    assert (row["ovlp"]["hits"], row["ovlp"]["false_alarms"]) == (1, 1)
