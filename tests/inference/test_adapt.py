import json
import shutil
import zipfile

import numpy as np
import pytest

import jaxsz
from jaxsz.__main__ import main
from jaxsz.inference.card import ModelCard
from tests.arrays import noise_recordings
from tests.edf_files import write_edf
from tests.runs import read_rows, snapshot
from tests.training.test_run_guarantees import run

CHANNELS = ["FP1", "F7"]
LOOSE = {"false_alarms_per_day": 900}
"""A target that five minutes without an alarm support."""


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A detector of large signals, in a folder that cannot be written to."""
    folder = tmp_path_factory.mktemp("trained")
    run(folder, noise_recordings(8), {"detection.merge_s": 1.5})
    for path in [*(folder / "model").iterdir(), folder / "model"]:
        path.chmod(0o555)
    yield folder
    (folder / "model").chmod(0o755)


def loud(seed, seizures=(), patient="ward"):
    """Five minutes from an amplifier whose background is as large as the training seizures."""
    signal = np.random.default_rng(seed).normal(0, 40, (2, 300 * 128))
    for onset_s, offset_s in seizures:
        signal[:, onset_s * 128 : offset_s * 128] *= 2
    about = {"patient": patient, "name": f"{patient}-{seed}", "seizures": list(seizures)}
    return {"signal": signal, "channels": CHANNELS, "rate_hz": 128, **about}


def write(path, recording, **more):
    path.parent.mkdir(exist_ok=True)
    write_edf(path, recording["signal"], labels=CHANNELS, rate_hz=128, **more)


def scores(folder, *recordings):
    results = jaxsz.load_model(folder).evaluate(jaxsz.corpus_from_arrays(recordings))
    return results, {name: metric["value"] for name, metric in results["metrics"].items()}


@pytest.mark.parametrize("seizures", [(), ((50, 90),)])
def test_the_adapted_model_suits_new_recordings_of_the_site(trained, tmp_path, seizures, capsys):
    before, site = snapshot(trained), jaxsz.corpus_from_arrays([loud(0, seizures)])
    results = jaxsz.adapt_model(trained, site, tmp_path / "ward", **({} if seizures else LOOSE))
    assert snapshot(trained) == before
    assert results["before"]["false_alarms"] + results["before"]["found"] > 0
    assert results["after"]["false_alarms"] == 0 and results["after"]["merge_s"] == 1.5
    assert ("is unknown" in capsys.readouterr().err) == (not seizures)

    new = loud(1, [(200, 230)], "new")
    found, values = scores(tmp_path / "ward", new)
    assert values["taes_f1"] > 0.9 and scores(trained, new)[1]["taes_f1"] < 0.7
    assert values["auroc"] == scores(trained, new)[1]["auroc"]
    assert not found["patients_seen_in_adaptation"] and "adapted" not in capsys.readouterr().err
    assert scores(tmp_path / "ward", loud(2))[0]["patients_seen_in_adaptation"] == ["ward"]
    assert "was adapted on 1 patient(s)" in capsys.readouterr().err


def test_a_plain_folder_needs_the_users_word_and_gives_a_whole_model(trained, tmp_path, capsys):
    data, out = tmp_path / "data", tmp_path / "out"
    write(data / "night.edf", loud(0))
    command = ["adapt", f"--model={trained}", f"--data={data}", f"--out={out}"]
    assert main(command) == 2 and not out.exists()
    assert "--seizure-free" in capsys.readouterr().err
    for target in [], ["--false-alarms-per-day=2"], ["--false-alarms-per-day=862"]:
        assert main([*command, "--seizure-free", *target]) == 2 and not out.exists()
        assert "--false-alarms-per-day to 863 or more" in capsys.readouterr().err
    assert main([*command, "--seizure-free", "--false-alarms-per-day=863", "--json"]) == 0
    results = json.loads(capsys.readouterr().out)
    assert results["supported"] and results["hours_needed"] == pytest.approx(300 / 3600, 1e-3)
    assert jaxsz.load_model(out).threshold == results["after"]["threshold"]

    def events(model, *flags):
        assert main(["predict", f"--model={model}", str(data), f"--out={tmp_path}", *flags]) == 0
        rows = read_rows(tmp_path / "night_events.tsv", "\t")
        return [(row["onset"], row["duration"]) for row in rows if row["eventType"] != "bckg"]

    assert events(trained) == [("0.00", "300.00")] and events(out) == []
    # A given threshold both starts and ends an event, unless another is given for the end.
    high = np.quantile(jaxsz.load_model(out).predict(data / "night.edf").score, 0.9)
    flags = [f"--threshold={high}", "--merge-s=0", "--min-duration-s=0"]
    assert sum(float(seconds) for _, seconds in events(trained, *flags)) == 30
    assert len(events(trained, *flags, "--end-threshold=0")) == 1

    # The same file under a table's name for its patient is still recognised.
    (data / "seizures.csv").write_text("file,patient,onset,offset\nnight.edf,A,3,8\n")
    assert jaxsz.load_model(out).evaluate(data)["patients_seen_in_adaptation"] == ["A"]
    assert main([*command, "--seizure-free"]) == 2
    assert "annotated with a seizure, 3 to 8 s" in capsys.readouterr().err

    # Repeating a command replaces its own output, here with one fold.
    (data / "seizures.csv").write_text("file,patient,onset,offset\nnight.edf,A,50,90\n")
    write(data / "night.edf", loud(0, [(50, 90)]))
    shutil.rmtree(out)
    assert main(command) == 0
    assert main([*command, "--fold=1"]) == 0
    assert "seizures found" in capsys.readouterr().out
    assert sorted(path.name for path in out.rglob("*")) == ["fold-0.npz", "model", "model.json"]
    assert (out / "model/fold-0.npz").read_bytes() == (trained / "model/fold-1.npz").read_bytes()


def test_an_edf_annotation_contradicts_the_users_word(trained, tmp_path):
    write(tmp_path / "data/night.edf", loud(0), events=[b"+3\x155\x14Seizure\x14"])
    with pytest.raises(jaxsz.InputError, match="annotated with a seizure"):
        jaxsz.adapt_model(trained, tmp_path / "data", tmp_path / "out", seizure_free=True)


def test_so_may_a_table_that_cannot_be_read(trained, tmp_path):
    write(tmp_path / "data/night.edf", loud(0))
    (tmp_path / "data/seizures.csv").write_text("file,onset,offset\nnight.edf,soon,8\n")
    with pytest.raises(jaxsz.InputError, match="may list seizures"):
        jaxsz.adapt_model(trained, tmp_path / "data", tmp_path / "out", seizure_free=True)


def test_no_other_folder_is_touched_and_a_failure_leaves_the_old(trained, tmp_path, monkeypatch):
    site, own = jaxsz.corpus_from_arrays([loud(0)]), tmp_path / "own"
    jaxsz.adapt_model(trained, site, own, **LOOSE)
    shutil.copytree(own, tmp_path / "annotated")
    (tmp_path / "annotated/model/notes.txt").write_text("mine")
    (tmp_path / "copy/model").mkdir(parents=True)
    shutil.copyfile(trained / "model/model.json", tmp_path / "copy/model/model.json")
    (tmp_path / "link").symlink_to(trained)
    before = snapshot(tmp_path), snapshot(trained)
    others = [tmp_path / name for name in ("", "annotated", "copy", "link", "own/model/model.json")]
    for model, out in [(own, own), *((trained, x) for x in (trained, trained / "new", *others))]:
        with pytest.raises(jaxsz.InputError, match="new or empty folder"):
            jaxsz.adapt_model(model, site, out)
    with pytest.raises(jaxsz.InputError, match="adapted on other recordings"):
        namesake = loud(0) | {"signal": loud(1)["signal"]}
        jaxsz.adapt_model(trained, jaxsz.corpus_from_arrays([namesake]), own, **LOOSE)
    monkeypatch.setattr(ModelCard, "write", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jaxsz.adapt_model(trained, site, own, **LOOSE)
    assert (snapshot(tmp_path), snapshot(trained)) == before


def test_what_cannot_be_adapted_is_explained(trained, hybrid_run, tmp_path):
    site = jaxsz.corpus_from_arrays([loud(0, [(0, 300)])])
    with pytest.raises(jaxsz.InputError, match="type model"):
        jaxsz.adapt_model(hybrid_run, site, tmp_path)
    with pytest.raises(jaxsz.InputError, match="no usable window of background"):
        jaxsz.adapt_model(trained, site, tmp_path)
    for rate in 0, -1, np.nan, np.inf, "2":
        with pytest.raises(jaxsz.InputError, match="number above 0"):
            jaxsz.adapt_model(trained, site, tmp_path, false_alarms_per_day=rate)
    assert not any(tmp_path.iterdir())


def test_flat_hours_support_no_target_and_dilute_no_rate(trained, tmp_path):
    recording = loud(0)
    recording["signal"] = np.pad(recording["signal"], [(0, 0), (0, 3300 * 128)])
    site = jaxsz.corpus_from_arrays([recording])
    with pytest.raises(jaxsz.InputError, match=r"0\.08\d+ scored hours cannot support 100 "):
        jaxsz.adapt_model(trained, site, tmp_path / "a", false_alarms_per_day=100)
    after = jaxsz.adapt_model(trained, site, tmp_path / "a", false_alarms_per_day=3000)["after"]
    assert after["false_alarms"] > 0 and after["most_false_alarms_per_day"] <= 3000
    found = scores(tmp_path / "a", recording)[1]["false_alarms_per_day"]
    assert found == pytest.approx(after["false_alarms_per_day"])


def test_a_rule_that_finds_no_seizure_is_not_saved(trained, tmp_path):
    quiet = loud(0, [(100, 130)])
    quiet["signal"][:, 95 * 128 : 135 * 128] /= 20
    with pytest.raises(jaxsz.InputError, match="would find no seizure"):
        jaxsz.adapt_model(trained, jaxsz.corpus_from_arrays([quiet]), tmp_path / "a", **LOOSE)
    assert not (tmp_path / "a").exists()


def test_an_export_describes_the_adapted_rule(trained, tmp_path):
    after = jaxsz.adapt_model(
        trained, jaxsz.corpus_from_arrays([loud(0)]), tmp_path / "a", **LOOSE
    )["after"]
    assert main(["export", f"--model={tmp_path / 'a'}", f"--out={tmp_path / 'a.zip'}"]) == 0
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        about = json.loads(archive.read("metadata.json"))
    described = {"threshold": about["threshold"], **about["alarm_rule"]}
    assert len(described) == 5 and described.items() <= after.items()
