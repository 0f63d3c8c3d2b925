"""The layouts and formats of `predict`, as other programs read them."""

import errno
import json
import os
import re
import shutil
from datetime import date, datetime, time

import edfio
import numpy as np
import pyedflib
import pytest

from jaxsz import InputError, describe, open_corpus, predict, score
from jaxsz.corpora.registry import find_signal_files
from jaxsz.inference.event_formats import FORMATS, Event, Findings, szcore_code
from jaxsz.inference.layout import default_layout, output_stems
from jaxsz.inference.outputs import Outputs, ending_in
from tests.edf_files import noise, write_edf
from tests.runs import read_rows

HEADER = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration\n"


def call(command, *arguments):
    return command.main([str(argument) for argument in arguments])


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def names(root, pattern):
    return sorted(path.relative_to(root) for path in root.rglob(pattern))


@pytest.fixture
def bids(small_corpus, tmp_path):
    """Three recordings with seizures and one without, of two subjects."""
    corpus = open_corpus(small_corpus)
    chosen = [each for each in corpus if each.seizures][:3]
    chosen.append(next(each for each in corpus if not each.seizures))
    for run, recording in enumerate(chosen):
        subject = f"sub-0{run % 2}"
        folder = tmp_path / "bids" / subject / "ses-01" / "eeg"
        folder.mkdir(parents=True, exist_ok=True)
        stem = f"{subject}_ses-01_task-szMonitoring_run-0{run}"
        shutil.copy(recording.path, folder / f"{stem}_eeg.edf")
        rows = [(s.onset_s, s.offset_s - s.onset_s, "sz") for s in recording.seizures]
        lines = [
            f"{onset:.2f}\t{length:.2f}\t{kind}\tn/a\tn/a\tn/a\t{recording.duration_s:.2f}\n"
            for onset, length, kind in rows or [(0, recording.duration_s, "bckg")]
        ]
        (folder / f"{stem}_events.tsv").write_text(HEADER + "".join(lines))
    return tmp_path / "bids"


@pytest.fixture
def run(causal_run):
    return lambda *arguments: call(predict, "--model", causal_run, *arguments)


def scores_of(reference, hypothesis, capsys):
    capsys.readouterr()
    assert call(score, "--ref", reference, "--hyp", hypothesis, "--json") == 0
    return json.loads(capsys.readouterr().out)


def test_szcores_evaluator_finds_the_events_and_agrees_with_score(run, bids, tmp_path, capsys):
    official = pytest.importorskip("szcore_evaluation.evaluate", reason="it needs Python 3.12")
    out = tmp_path / "out"
    assert run(bids, "--out", out, "--events=tsv,csv_bi,edf") == 0
    theirs = official.evaluate_dataset(bids, out, tmp_path / "result.json")["event_results"]
    assert "Error" not in capsys.readouterr().out
    ours = scores_of(bids, out, capsys)["szcore"]["event"]["subject_mean"]
    assert theirs["sensitivity"] > 0
    for name in ("sensitivity", "precision", "f1"):
        assert theirs[name] == pytest.approx(ours[name])


def test_every_code_is_one_that_szcores_evaluator_knows():
    known = pytest.importorskip("epilepsy2bids.annotations").SeizureType.__members__
    words = {word for code in known for word in code.split("_")}
    assert all(szcore_code(code) == code for code in known)
    assert {szcore_code(f"{code}_{word}") for code in known for word in words} == set(known)


def test_other_codes_are_widened():
    given = ["sz_uo_m_tonicMyio", "sz_foc_ua", "cpsz", "focal", ""]
    assert [*map(szcore_code, given)] == ["sz_uo_m", "sz_foc", "sz_foc_ia", "sz", "sz"]


def test_every_format_lies_at_the_references_path_and_scores_alike(run, bids, tmp_path, capsys):
    counts = []
    for name, kind in FORMATS.items():
        out = tmp_path / name
        assert run(bids, "--out", out, "--events", name, "--no-page") == 0
        expected = [str(p).replace("_events.tsv", kind.ending) for p in names(bids, "*.tsv")]
        assert [str(p) for p in names(out, "sub-*.*") if p.suffix != ".csv"] == expected
        about = json.loads((out / "dataset_description.json").read_text())
        assert (about["DatasetType"], about["GeneratedBy"][0]["Name"]) == ("derivative", "jaxsz")
        result = scores_of(bids, out, capsys)
        assert (result["files"], result["warnings"]) == (4, [])
        counts.append([result[m][n] for m in ("ovlp", "epoch") for n in ("hits", "false_alarms")])
    assert counts[0] == counts[1] == counts[2]
    assert counts[0][0] > 0


def test_any_part_of_a_tree_gives_the_same_paths(bids, tmp_path, monkeypatch):
    out, file = tmp_path / "out", min(bids.rglob("*.edf"))
    expected = out / file.parent.relative_to(bids) / file.name.removesuffix("_eeg.edf")
    monkeypatch.chdir(file.parent)
    for named in (bids, bids / "sub-00", file, file.name, ".", shutil.copy(file, tmp_path)):
        assert output_stems(find_signal_files([named]), out, "bids")[0] == expected


def test_only_a_bids_tree_is_mirrored_by_default(bids, tmp_path):
    assert default_layout([min(bids.rglob("*.edf"))]) == "bids"
    assert default_layout([tmp_path / "sub-01_eeg.edf", tmp_path / "sub-01/night.edf"]) == "flat"


def test_a_references_rounded_duration_is_taken_over_for_the_evaluator(run, tmp_path, capsys):
    (folder := tmp_path / "bids/sub-1/eeg").mkdir(parents=True)
    write_edf(folder / "sub-1_eeg.edf", noise(19, 256 * 9), seconds=9)
    (folder / "sub-1_events.tsv").write_text(HEADER + "2\t4\tsz\tn/a\tn/a\tn/a\t8.99\n")
    assert run(tmp_path / "bids", "--out", tmp_path / "out", "--threshold=0") == 0
    (row,) = read_rows(tmp_path / "out/sub-1/eeg/sub-1_events.tsv", "\t")
    assert row["recordingDuration"] == "8.99" and "evaluator" not in capsys.readouterr().err


def test_no_format_calls_unscored_time_background(run, tmp_path, capsys):
    signal = noise(19, 256 * 60)
    signal[:, 256 * 20 : 256 * 45] = 0
    write_edf(tmp_path / "a.edf", signal, seconds=60)
    out = tmp_path / "out"
    assert run(tmp_path / "a.edf", "--out", out, "--threshold=1", "--events=tsv,csv_bi,edf") == 0
    assert "s not scored" in capsys.readouterr().err
    rows = read_rows(out / "a_events.tsv", "\t")
    assert [row["eventType"] for row in rows] == ["bckg", "bckg"]
    lost_s, back_s = float(rows[0]["duration"]), float(rows[1]["onset"])
    assert 19 <= lost_s <= 21 and 44 <= back_s <= 46
    assert float(rows[0]["unscoredDuration"]) == back_s - lost_s
    assert (out / "a.csv_bi").read_text().splitlines()[-2:] == [
        f"TERM,0.0000,{lost_s:.4f},bckg,1.0000",
        f"TERM,{back_s:.4f},60.0000,bckg,1.0000",
    ]
    (note,) = edfio.read_edf(out / "a_events.edf").annotations
    assert tuple(note) == (lost_s, back_s - lost_s, "Not scored")


@pytest.mark.parametrize("fault", ["flat", "weights"])
def test_a_file_with_no_scored_window_fails(fault, causal_run, tmp_path, capsys):
    model = shutil.copytree(causal_run / "model", tmp_path / "model")
    write_edf(tmp_path / "a.edf", noise(19, 256 * 9) * (fault != "flat"), seconds=9)
    for file in model.glob("fold-*.npz") if fault == "weights" else ():
        with np.load(file) as stored:
            arrays = {k: v * np.nan if v.dtype.kind == "f" else v for k, v in stored.items()}
        np.savez(file, **arrays)
    assert call(predict, "--model", model, tmp_path / "a.edf", "--out", tmp_path / "out") == 2
    assert fault in capsys.readouterr().err.partition("error:")[2]
    assert not (tmp_path / "out").exists()


def test_only_unchanged_outputs_of_the_same_recording_are_replaced(run, tmp_path, capsys):
    ann, eve, out = tmp_path / "ann/night1.edf", tmp_path / "eve/night1.edf", tmp_path / "out"
    for path, sign in (ann, 1), (eve, -1):
        path.parent.mkdir()
        write_edf(path, sign * noise(19, 256 * 9), seconds=9)
    assert run(ann, "--out", out, "--threshold=1") == 0
    before = contents(out)
    assert run(eve, "--out", out) == 2 and contents(out) == before
    assert "belongs to another recording" in capsys.readouterr().err

    moved = ann.rename(tmp_path / "night1.edf")
    assert run(eve.rename(ann), "--out", out) == 2 and contents(out) == before
    assert run(moved, "--out", out, "--threshold=0", "--no-page") == 0
    assert [row["eventType"][:2] for row in read_rows(out / "night1_events.tsv", "\t")] == ["sz"]
    assert not (out / "night1.html").exists()

    (out / "night1_events.tsv").write_text(HEADER)  # A reviewer deletes the row.
    before = contents(out)
    assert run(moved, "--out", out, "--threshold=0") == 2 and contents(out) == before
    assert "night1_events.tsv has been changed" in capsys.readouterr().err


def test_a_rerun_on_a_full_disk_leaves_the_old_outputs(run, tmp_path, monkeypatch, capsys):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 9), seconds=9)
    arguments = [tmp_path / "a.edf", "--out", out := tmp_path / "out", "--events=tsv,edf"]
    assert run(*arguments, "--threshold=1") == 0
    before = contents(out), sorted(out.iterdir())
    for files in range(5):  # The windows, two formats, the page and the record.
        room = iter(range(files))

        def fsync(_, room=room):
            if next(room, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(os, "fsync", fsync)
        assert run(*arguments, "--threshold=0") == 2
        assert "No space left" in capsys.readouterr().err
        assert (contents(out), sorted(out.iterdir())) == before


def test_an_edit_during_a_run_is_kept_and_a_run_cut_between_renames_is_mended(tmp_path):
    write_edf(recording := tmp_path / "a.edf", noise(19, 256), seconds=1)

    def write(text, meanwhile=lambda: None):
        with Outputs(recording, tmp_path / "a", [".x", ".y"]).replacing() as staged:
            for ending in (".x", ".y"):
                ending_in(staged, ending).write_text(text)
            meanwhile()

    write("first")
    write("second")
    (tmp_path / "a.y").write_text("first")
    write("third")
    with pytest.raises(InputError, match="has been changed"):
        write("fourth", lambda: (tmp_path / "a.y").write_text("mine"))
    assert [(tmp_path / name).read_text() for name in ("a.x", "a.y")] == ["third", "mine"]


def test_other_names_keep_their_folders_with_a_warning(tmp_path, capsys):
    stems = output_stems([tmp_path / "a/x.1.edf", tmp_path / "b/y.edf"], tmp_path / "out", "bids")
    assert stems == [tmp_path / "out/a/x.1", tmp_path / "out/b/y"]
    assert "evaluator will not find them" in capsys.readouterr().err


def test_references_are_never_replaced(run, bids, tmp_path):
    (tmp_path / "link").symlink_to(bids)
    copy = shutil.copytree(bids, tmp_path / "labels", ignore=shutil.ignore_patterns("*.edf"))
    before = contents(bids), contents(copy)
    for out in (bids, tmp_path / "link", bids / "sub-00" / "scores", copy):
        for events in ("tsv", "edf"):
            assert run(bids, "--out", out, "--layout=bids", "--events", events) == 2
    assert (contents(bids), contents(copy)) == before


def test_an_earlier_run_gives_no_right_to_a_reference(run, small_corpus, tmp_path):
    path = min(small_corpus.rglob("*.edf"))
    reference = tmp_path / f"{path.stem}.csv_bi"
    reference.write_text("precious")
    assert run(path, "--out", tmp_path, "--no-page") == 0
    assert run(path, "--out", tmp_path, "--events=csv_bi") == 2
    assert reference.read_text() == "precious"
    reference.unlink()
    assert run(shutil.copy(path, tmp_path), "--out", tmp_path, "--events=csv_bi") == 2
    assert not reference.exists()


def test_a_second_run_brings_the_earlier_formats_up_to_date(run, tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 9), seconds=9)
    arguments = [tmp_path, "--out", tmp_path, "--no-page"]
    assert run(*arguments, "--threshold=0", "--events=csv_bi", "--events=edf") == 0
    *comments, columns, row = (tmp_path / "a.csv_bi").read_text().splitlines()
    assert comments[:3] == ["# version = csv_v1.0.0", "# bname = a", "# duration = 9.0000 secs"]
    assert columns == "channel,start_time,stop_time,label,confidence"
    assert re.fullmatch(r"TERM,\d\.\d{4},9\.0000,seiz,[01]\.\d{4}", row)
    assert run(*arguments, "--threshold=1") == 0
    assert (tmp_path / "a.csv_bi").read_text().endswith("\nTERM,0.0000,9.0000,bckg,1.0000\n")
    assert not edfio.read_edf(tmp_path / "a_events.edf").annotations


def test_the_annotation_file_is_no_recording_unless_it_has_signals(tmp_path, capsys):
    for name in ("a.edf", "real_events.edf"):
        write_edf(tmp_path / name, noise(19, 256 * 5), seconds=5)
    FORMATS["edf"].write(tmp_path / "a_events.edf", Findings("a", [Event(1, 2, 0.5)], 5))
    (tmp_path / "seizures.csv").write_text("file,patient,onset,offset\na,A,1,3\nreal_events,B,,\n")
    for named in ([tmp_path], sorted(tmp_path.glob("*.edf"))):
        assert [path.name for path in find_signal_files(named)] == ["a.edf", "real_events.edf"]
    assert call(describe, tmp_path, "--json") == 0
    assert json.loads(capsys.readouterr().out)["skipped"] == []


@pytest.mark.parametrize("count", [0, 2, 3000])
@pytest.mark.parametrize("moment", [time(23, 59, 58), time(1, 2, 3, 250_000)])
def test_three_libraries_read_the_annotation_file(count, moment, tmp_path):
    events = [Event(30.5 * n, 30.5 * n + 12.25, 0.875, "föcal\x14") for n in range(count)]
    path, day = tmp_path / "a_events.edf", date(2011, 4, 5)
    FORMATS["edf"].write(path, Findings("a", events, 1e5, day, moment))
    expected = [(event.onset_s, 12.25, "Seizure alarm 0.88: föcal ") for event in events]
    edf = edfio.read_edf(path)
    assert ([*map(tuple, edf.annotations)], edf.startdate, edf.starttime) == (expected, day, moment)
    with pyedflib.EdfReader(str(path)) as reader:
        assert list(zip(*reader.readAnnotations(), strict=True)) == expected
        assert reader.getStartdatetime().replace(microsecond=0) == datetime.combine(
            day, moment.replace(microsecond=0)
        )
    notes = pytest.importorskip("mne").read_annotations(path)
    assert list(zip(notes.onset, notes.duration, notes.description, strict=True)) == expected


def test_an_unknown_date_stays_unknown(tmp_path):
    FORMATS["edf"].write(tmp_path / "a.edf", Findings("a", [], 5, None, time(7)))
    with pytest.raises(edfio.AnonymizedDateError):
        edfio.read_edf(tmp_path / "a.edf").startdate  # noqa: B018
    pyedflib.EdfReader(str(tmp_path / "a.edf")).close()


def test_channels_and_start_come_from_the_recording(run, small_corpus, tmp_path):
    path = next(each.path for each in open_corpus(small_corpus) if each.seizures)
    assert run(path, "--out", tmp_path, "--events=tsv,edf", "--threshold=0") == 0
    ours, theirs = edfio.read_edf(tmp_path / f"{path.stem}_events.edf"), edfio.read_edf(path)
    assert (ours.startdate, ours.starttime) == (theirs.startdate, theirs.starttime)
    (event,) = read_rows(tmp_path / f"{path.stem}_events.tsv", "\t")
    onset_s = float(event["onset"])
    rows = read_rows(tmp_path / f"{path.stem}_windows.csv")
    rows = [row for row in rows if float(row["start_s"]) + 2 >= onset_s]
    leads = [key for key in rows[0] if key.startswith("lead_")]
    means = {key[5:]: np.mean([float(row[key]) for row in rows]) for key in leads}
    listed = event["channels"].split(",")
    assert set(listed) == {lead for lead in means if means[lead] >= max(means.values()) / 2}
    assert means[listed[0]] == pytest.approx(max(means.values()), abs=1e-3)


def test_the_page_shows_a_reference_and_never_predicts_own_events(run, tmp_path, capsys):
    write_edf(tmp_path / "a.edf", noise(19, 256 * 9), seconds=9)

    def page(*arguments):
        assert run(tmp_path / "a.edf", "--out", tmp_path, "--threshold=0", *arguments) == 0
        return (tmp_path / "a.html").read_text()

    for _ in range(2):
        assert "No reference annotation is known" in page("--events=tsv,csv_bi")
    assert "reference" not in capsys.readouterr().err
    (tmp_path / "a.tse").write_text("version = tse_v1.0.0\n2 oops\n")
    assert "No reference annotation is known" in page()
    assert "a.tse" in capsys.readouterr().err
    (tmp_path / "list.txt").write_text("file,onset,offset\na,2,6\na,7,8\n")
    assert "Reference seizures: 2, of which 2 found" in page("--table", tmp_path / "list.txt")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--events=csv"], "csv_bi"),
        (["--table=absent.csv"], "absent.csv"),
        (["--seizure-text=sz", "--no-page"], "--no-page"),
    ],
)
def test_mistakes_are_named_before_any_work(arguments, message, run, bids, tmp_path, capsys):
    assert run(bids, "--out", tmp_path / "out", *arguments) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
