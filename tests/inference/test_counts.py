"""`score`, `evaluate` and `adapt` count the same seizures and hours."""

import json
import shutil

import numpy as np
import pytest

from jaxsz.__main__ import main
from tests.edf_files import write_edf

LOOSE = "--false-alarms-per-day=50000"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        capsys.readouterr()
        assert main([*map(str, arguments), "--json"]) == 0
        out, err = capsys.readouterr()
        return json.loads(out), err

    return run


def noise(seed):
    return np.random.default_rng(seed).normal(0, 30, (2, 60 * 128))


def write(path, signal, labels=("FP1", "F7")):
    path.parent.mkdir(exist_ok=True)
    write_edf(path, signal, labels=list(labels), rate_hz=128)


def test_seizures_that_cannot_be_scored_are_missed_and_add_no_hours(run, tmp_path):
    data, out = tmp_path / "data", tmp_path / "out"
    write(data / "eeg.edf", noise(0))
    write(data / "ecg.edf", noise(1), ["ECG", "EMG"])
    write(data / "flat.edf", 0 * noise(2))
    (data / "damaged.edf").write_text("damaged")
    rows = ["eeg,A,,", "ecg,B,5,15", "flat,C,5,15", "damaged,D,5,15", "damaged,D,30,40"]
    (data / "seizures.csv").write_text("\n".join(["file,patient,onset,offset", *rows]))
    assert main(["predict", "--model=starter", str(data), f"--out={out}", "--no-page"]) == 2

    scored = run("score", "--ref", data, "--hyp", out, "--missing=empty")[0]
    evaluated = run("evaluate", "--model=starter", "--data", data)[0]["events"]
    adapted = run("adapt", "--model=starter", "--data", data, "--out", tmp_path / "a", LOOSE)[0]
    before = adapted["before"]
    for methods in scored, evaluated["methods"]:
        assert methods["ovlp"]["misses"] == methods["taes"]["misses"] == 4
    assert scored["szcore"]["event"]["misses"] == 4
    assert (before["seizures"], before["scored_seizures"]) == (4, 0)
    hours = [scored["scored_s"] / 3600, evaluated["scored_hours"], before["hours"]]
    assert hours == pytest.approx([1 / 60] * 3)


def test_adapt_counts_copied_signal_once(run, tmp_path):
    data = tmp_path / "data"
    write(data / "a_excerpt.edf", noise(0)[:, 1280:])
    write(data / "b.edf", noise(0))
    shutil.copy(data / "b.edf", data / "c.edf")
    write(data / "other.edf", noise(1))
    command = ["adapt", "--model=starter", "--data", data, "--seizure-free", LOOSE]
    results, messages = run(*command, "--out", tmp_path / "a")
    assert results["recordings"] == [["b.edf", 60], ["other.edf", 60]]
    assert results["after"]["hours"] == pytest.approx(2 / 60)
    assert "a_excerpt.edf repeats b.edf" in messages and "c.edf repeats b.edf" in messages
