import json
import subprocess
import sys

import numpy as np
import pytest
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from jaxsz.corpora.registry import open_corpus
from jaxsz.inference.event_formats import FORMATS, Event, Findings
from jaxsz.score import main
from tests.corpus_files import edf


def write(path, events, duration_s=1000):
    """An annotation file in the format that its name implies."""
    if ".csv" in path.suffix:
        lines = [f"# duration = {duration_s} secs"] if duration_s else []
        lines += ["channel,start_time,stop_time,label,confidence"]
        lines += [f"TERM,{a},{b},seiz,1.0" for a, b in events] or ["TERM,0,1,bckg,1.0"]
    elif ".tse" in path.suffix:
        edges = [0, *np.ravel(events), duration_s]
        lines = ["version = tse_v1.0.0", ""]
        for index in range(len(edges) - 1):
            lines.append(f"{edges[index]} {edges[index + 1]} {('bckg', 'seiz')[index % 2]} 1.0")
    else:
        rows = [(a, b - a, "sz") for a, b in events] or [(0, duration_s, "bckg")]
        lines = ["onset\tduration\teventType\trecordingDuration"]
        lines += ["\t".join(map(str, (*row, duration_s))) for row in rows]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")


@pytest.fixture
def run(tmp_path, capsys):
    """Writes files, scores `hyp` against `ref`, and gives the result and the messages."""

    def run(files, *options, status=0, ref="ref", hyp="hyp"):
        for name, content in files.items():
            write(tmp_path / name, *(content if isinstance(content, tuple) else [content]))
        folders = ["--ref", str(tmp_path / ref), "--hyp", str(tmp_path / hyp)]
        assert main([*folders, "--json", *options]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if out else None, err

    return run


def counts(scores):
    return [scores[name] for name in ("hits", "misses", "false_alarms")]


@pytest.mark.parametrize(
    ("ref", "hyp"),
    [
        ("{}.csv_bi", "{}.csv_bi"),
        ("deep/er/{}.tse_bi", "{}_events.tsv"),
        ("eeg/{}_events.tsv", "{}_eeg_events.tsv"),
        ("{}_eeg.csv_bi", "other/{}.tse_bi"),
    ],
)
def test_counts_are_pooled_over_files_in_any_format(run, ref, hyp):
    pairs = {
        "a_1": ([(10, 30)], [(12, 16), (20, 34)]),
        "a_2.5": ([(10, 20)], [(20, 30)]),
        "b_1": ([], [(500, 510)]),
    }
    files = {f"ref/{ref.format(name)}": pair[0] for name, pair in pairs.items()}
    files |= {f"hyp/{hyp.format(name)}": pair[1] for name, pair in pairs.items()}
    scores, messages = run(files | {"hyp/a_1_windows.csv": []}, "--authors-variants")
    assert messages == ""
    assert counts(scores["ovlp"]) == [1, 1, 2]
    assert counts(scores["taes"]) == pytest.approx([0.7, 1.3, 2.2])
    assert counts(scores["epoch"]) == [56, 64, 96]
    assert scores["epoch"]["true_negatives"] == 12000 - 216
    assert scores["ovlp"]["false_alarms_per_24h"] == pytest.approx(2 * 86400 / 3000)
    assert scores["epoch"]["false_alarms_per_24h"] == pytest.approx(24 * 86400 / 3000)
    assert scores["latency"] == {"mean_s": 2, "median_s": 2, "detected": 1, "missed": 1}
    assert (scores["margin"]["offset_3s"], scores["margin"]["offset_5s"]) == (0, 0.5)
    assert scores["authors_variants"]["taes_false_alarms"] == pytest.approx(1.2)


def test_szcore_equals_timescoring_and_averages_over_subjects(run):
    rng = np.random.default_rng(0)
    files, expected = {}, {"event": [], "sample": []}
    for subject in range(4):
        sides = [np.sort(rng.choice(4000, 8, replace=False)).reshape(-1, 2) * 2 for _ in "rh"]
        for folder, events in zip(("ref", "hyp"), sides, strict=True):
            files[f"{folder}/sub-{subject}_run-1_events.tsv"] = (events + 0.75).tolist(), 9000
        pair = [Annotation(events.tolist(), 1, 9000) for events in sides]
        expected["event"].append(EventScoring(*pair))
        expected["sample"].append(SampleScoring(*pair))
    scores, _ = run(files)
    for kind, each in expected.items():
        found = scores["szcore"][kind]
        assert counts(found) == np.sum([(s.tp, s.refTrue - s.tp, s.fp) for s in each], 0).tolist()
        assert found["subject_mean"]["f1"] == pytest.approx(np.mean([s.f1 for s in each]))
        spread = found["subject_std"]["false_alarms_per_24h"]
        assert spread == pytest.approx(np.std([s.fpRate for s in each]))


def test_a_missing_hypothesis_needs_a_decision(run):
    files = {name: [(1, 5)] for name in ("ref/a.csv_bi", "ref/b.csv_bi", "hyp/a.csv_bi")}
    assert "b.csv_bi" in run(files, status=2)[1]
    for choice, misses in (("empty", 1), ("skip", 0)):
        scores, messages = run({}, "--missing", choice)
        assert counts(scores["ovlp"]) == [1, misses, 0]
        assert (scores["scored_s"], scores["duration_s"]) == (1000, 1000 + 1000 * misses)
        assert "b.csv_bi" in messages


@pytest.mark.parametrize("has_eeg", [True, False])
def test_bids_runs_without_events_need_the_users_word(run, tmp_path, has_eeg):
    stems = [f"sub-01/ses-{n // 3}/eeg/sub-01_ses-{n // 3}_run-{n}" for n in range(4)]
    files = {f"hyp/{stem}_events.tsv": [(500, 510)] for stem in stems}
    files |= {f"ref/{stems[0]}_events.tsv": [(490, 520)], "hyp/sub-02_events.tsv": [(1, 2)]}
    for stem in stems * has_eeg:
        edf(tmp_path / f"ref/{stem}_eeg.edf", 1000)
    assert "--missing-events seizure-free" in run(files, status=2)[1]
    scores, _ = run({}, "--missing-events=seizure-free")
    assert (counts(scores["ovlp"]), scores["duration_s"]) == ([1, 0, 3], 4000)
    assert scores["szcore"]["subjects"] == len(scores["unpaired"]["hypotheses"]) == 1
    scores, messages = run({}, "--missing-events=unlabelled")
    assert (counts(scores["ovlp"]), scores["duration_s"]) == ([1, 0, 0], 1000)
    assert len(scores["skipped"]) == messages.count("is unlabelled") == 3


@pytest.mark.parametrize("hyp", ["hyp", "ref/derivatives/hyp", "ref/hyp"])
def test_a_bids_run_inherits_its_events(run, tmp_path, hyp):
    stems = [f"sub-{name}/eeg/sub-{name}_task-a" for name in "ab"]
    for stem in stems:
        edf(tmp_path / f"ref/{stem}_eeg.edf", 1000)
    (tmp_path / "ref/dataset_description.json").write_text("{}")
    files = {f"{hyp}/{stem}_events.tsv": [(500, 510)] for stem in stems}
    files |= {f"ref/{stems[0]}_events.tsv": [(1, 5)], "ref/task-a_events.tsv": [(490, 520)]}
    assert counts(run(files, hyp=hyp)[0]["ovlp"]) == [1, 1, 1]


def test_a_bids_tree_without_any_events_can_be_seizure_free(run, tmp_path):
    edf(tmp_path / "ref/sub-01/eeg/sub-01_eeg.edf", 1000)
    assert "--missing-events" in run({"hyp/sub-01_events.tsv": [(1, 5)]}, status=2)[1]
    assert counts(run({}, "--missing-events=seizure-free")[0]["ovlp"]) == [0, 0, 1]


def test_the_table_counts_the_recordings_that_a_corpus_skips(tmp_path, capsys):
    edf(tmp_path / "ref/a.edf", 1000)
    (tmp_path / "ref/b.edf").write_text("damaged")
    (tmp_path / "ref/seizures.csv").write_text("file,patient,onset,offset\na,A,1,9\nb,B,1,9\n")
    write(tmp_path / "hyp/a.csv_bi", [(1, 9)])
    assert main([f"--ref={tmp_path / 'ref'}", f"--hyp={tmp_path / 'hyp'}"]) == 0
    assert "1 recording(s) of the reference. Their 1 known seizure(s)" in capsys.readouterr().out


def test_so_does_any_recording_without_an_annotation_file(run, tmp_path):
    for name in ("ann/night", "eve/night", "eeg/day"):
        edf(tmp_path / f"ref/{name}.edf", 1000)
    files = {f"hyp/{name}_events.tsv": [(1, 5)] for name in ("ann/night", "eve/night", "day")}
    files |= {"ref/ann/night.csv_bi": [(1, 5)], "ref/labels/day.csv_bi": [(1, 5)]}
    assert "1 recording(s): " in run(files, status=2)[1]
    assert counts(run({}, "--missing-events=seizure-free")[0]["ovlp"]) == [2, 0, 1]


@pytest.mark.parametrize("kind", FORMATS.values(), ids=FORMATS)
def test_false_alarms_are_counted_over_scored_time_and_officially_over_all(run, tmp_path, kind):
    (tmp_path / "hyp").mkdir()
    found = Findings(
        "a", [Event(100, 110, 0.9, "x")], 29400, has_types=True, unscored=[(600, 29400)]
    )
    kind.write(tmp_path / f"hyp/a{kind.ending}", found)
    scores, messages = run({"ref/a.csv_bi": ([], 29400)})
    assert (scores["scored_s"], scores["false_alarms_per_day"], messages) == (600, 144, "")
    assert scores["metrics"]["false_alarms_per_day"]["value"] == 144
    for official in scores["ovlp"], scores["szcore"]["event"]:
        assert official["false_alarms_per_24h"] == pytest.approx(86400 / 29400)


@pytest.mark.parametrize("kind", FORMATS.values(), ids=FORMATS)
def test_a_reference_with_unscored_time_is_refused(run, tmp_path, kind):
    found = Findings("a", [Event(100, 110, 0.9)], 1000, unscored=[(600, 1000)])
    kind.write(tmp_path / (ref := f"a{kind.ending}"), found)
    messages = run({"b.csv_bi": [(700, 710)]}, status=2, ref=ref, hyp="b.csv_bi")[1]
    assert "400 s were not scored" in messages


def test_a_corpus_skips_a_recording_whose_reference_has_unscored_time(tmp_path):
    for name, unscored in ("sub-1", []), ("sub-2", [(60, 100)]):
        edf(tmp_path / f"{name}/eeg/{name}_eeg.edf", 100)
        found = Findings(name, [Event(10, 20, 0.9)], 100, unscored=unscored)
        FORMATS["tsv"].write(tmp_path / f"{name}/eeg/{name}_events.tsv", found)
    (skipped,) = open_corpus(tmp_path).skipped
    assert (skipped.name, skipped.seizures) == ("sub-2/eeg/sub-2_eeg.edf", 1)
    assert "40 s were not scored" in skipped.reason


def test_surplus_files_are_named(run):
    names = ("ref/a.csv_bi", "ref/a.csv", "hyp/a.csv_bi", "hyp/c.csv_bi")
    scores, messages = run({name: [(1, 5)] for name in names})
    assert scores["files"] == 1
    assert "c.csv_bi" in messages
    assert "a.csv." in messages
    assert len(scores["unpaired"]["hypotheses"]) == 1


def test_repeated_names_are_paired_by_folder(run):
    files = {f"{side}/{n}/a.csv_bi": [(n, n + 1)] for side in ("ref", "hyp") for n in (1, 5)}
    assert counts(run(files)[0]["ovlp"]) == [2, 0, 0]


def test_single_files_and_nested_folders(run):
    files = {"ref/a.csv_bi": [(1, 5)], "ref/out/a.csv_bi": [(7, 9)], "x.tse_bi": [(2, 3)]}
    assert counts(run(files, hyp="ref/out")[0]["ovlp"]) == [0, 1, 1]
    assert counts(run({}, ref="ref/a.csv_bi", hyp="x.tse_bi")[0]["ovlp"]) == [1, 0, 0]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"ref/a.csv_bi": []}, "does not exist"),
        ({"ref/a.csv_bi": [], "hyp/b.csv_bi": []}, "Name them alike"),
        ({"ref/1/a.csv_bi": [], "ref/2/a.csv_bi": [], "hyp/a.csv_bi": []}, "Cannot tell"),
        ({"ref/a.csv_bi": [], "hyp/a_events.tsv": [], "hyp/a_eeg_events.tsv": []}, "Remove one"),
        ({"ref/a.csv_bi": [], "hyp/a.csv_bi": ([], 900)}, "lasts 1000 s but"),
        ({"ref/a.csv_bi": ([], 10**8), "hyp/a.csv_bi": ([], 10**8)}, "days"),
        ({"ref/a.csv_bi": [], "hyp/a.csv_bi": [(9, 5)]}, "reversed"),
        ({"ref/a.csv_bi": [], "hyp/a.csv_bi": ([(5000, 9000)], None)}, "after the recording's end"),
    ],
)
def test_mistakes_stop_the_command(run, files, message):
    scores, messages = run(files, status=2)
    assert scores is None
    assert message in messages


@pytest.mark.parametrize(
    ("ref_s", "hyp", "hyp_s", "duration_s", "message"),
    [
        (100.5, "a.csv_bi", 100, 100.5, "reference's duration"),
        (100, "a.tse_bi", 50, 100, "reference's duration"),
        (20, "a.csv_bi", None, 20, "past the end"),
        (None, "a.csv_bi", None, None, "no rates per 24 h"),
    ],
)
def test_doubtful_durations_are_reported(run, ref_s, hyp, hyp_s, duration_s, message):
    scores, messages = run({"ref/a.csv_bi": ([(1, 9)], ref_s), f"hyp/{hyp}": ([(5, 30)], hyp_s)})
    assert message in messages
    assert (scores["duration_s"], scores["taes"]["hits"]) == (duration_s, 0.5)
    assert (scores["ovlp"]["false_alarms_per_24h"] is None) == (duration_s is None)


def test_the_command_prints_a_table(tmp_path):
    write(path := tmp_path / "a.csv_bi", [(10, 30)])
    command = [sys.executable, "-m", "jaxsz.score", "--ref", path, "--hyp", path]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert ["OVLP", "1", "0", "0", "1.000", "1.000", "1.000", "0.000"] in map(str.split, lines)


def test_real_annotations_match_themselves(run, shared):
    corpus = shared / "data" / "siena-excerpts"
    scores, _ = run({}, ref=corpus, hyp=corpus)
    assert counts(scores["taes"]) == [26, 0, 0]
    assert (scores["files"], scores["szcore"]["subjects"], len(scores["per_type"])) == (54, 9, 3)


def test_a_hypothesis_cannot_cut_a_seizure_off_the_reference(run):
    files = {"ref/a.csv_bi": ([(10, 20), (500, 520)], None), "hyp/a.tse": ([(10, 20)], 30)}
    assert counts(run(files)[0]["ovlp"]) == [1, 1, 0]
    _, messages = run({"other/a.csv_bi": ([(10, 20)], 30)}, hyp="other", status=2)
    assert "has a seizure after" in messages


@pytest.mark.parametrize("ref", ["own", "own/seizures.csv", "chb"])
def test_a_corpus_serves_as_the_reference(run, tmp_path, ref):
    for name in ("own/x01", "own/x02", "chb/chb01_01", "chb/chb01_02"):
        edf(tmp_path / f"{name}.edf", 1000)
    table = "file,patient,onset,offset\nx01,a,10,20\nx02,a,50,60\n"
    (tmp_path / "own/seizures.csv").write_text(table)
    block = (
        "File Name: chb01_0{}.edf\nNumber of Seizures in File: 1\n"
        "Seizure Start Time: {} seconds\nSeizure End Time: {} seconds\n"
    )
    (tmp_path / "chb/chb01-summary.txt").write_text(
        block.format(1, 10, 20) + block.format(2, 50, 60)
    )
    stem = "chb01_" if ref == "chb" else "x"
    files = {f"hyp/{stem}01_events.tsv": [(12, 18), (300, 310)], f"hyp/{stem}02_events.tsv": []}
    scores, _ = run(files, ref=ref)
    assert (counts(scores["ovlp"]), scores["szcore"]["subjects"]) == ([1, 1, 1], 1)
