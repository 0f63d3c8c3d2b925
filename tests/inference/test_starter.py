"""The detector that comes with the package."""

import html
import json
import shutil
import zipfile

import numpy as np
import pytest

import jaxsz
from jaxsz.__main__ import main
from jaxsz.inference.model import STARTER
from jaxsz.starter.__main__ import main as rebuild
from tests.runs import read_rows, snapshot


def test_it_finds_synthetic_seizures_and_says_what_it_has_seen(small_corpus, tmp_path, capsys):
    recordings = [each for each in jaxsz.open_corpus(small_corpus) if each.seizures][:3]
    paths = [str(each.path) for each in recordings]
    assert main(["predict", "--model=starter", *paths, f"--out={tmp_path}"]) == 0
    said, notice = capsys.readouterr().err, jaxsz.load_model("starter").card.notice
    assert "very little EEG" in notice and "Detti" in notice
    assert said.count(notice) == 1
    found = 0
    for recording in recordings:
        assert notice in html.unescape((tmp_path / f"{recording.path.stem}.html").read_text())
        events = read_rows(tmp_path / f"{recording.path.stem}_events.tsv", "\t")
        found += any(row["eventType"] != "bckg" for row in events)
    assert found


def test_a_run_of_that_name_comes_first(causal_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "starter").mkdir()  # Such as a folder of its outputs.
    assert jaxsz.load_model("starter").card.notice
    shutil.copytree(causal_run / "model", tmp_path / "starter/model")
    assert not jaxsz.load_model("starter").card.notice


@pytest.mark.slow
def test_its_notice_follows_it_into_adapted_and_exported_models(small_corpus, tmp_path):
    before, notice = snapshot(STARTER), jaxsz.load_model("starter").card.notice
    assert main(["adapt", "--model=starter", f"--data={small_corpus}", f"--out={tmp_path}/a"]) == 0
    assert main(["export", f"--model={tmp_path}/a", f"--out={tmp_path}/a.zip"]) == 0
    assert json.loads(zipfile.ZipFile(tmp_path / "a.zip").read("metadata.json"))["notice"] == notice
    assert snapshot(STARTER) == before


@pytest.mark.slow
def test_one_command_rebuilds_it(shared, tmp_path):
    data = [str(shared / "data" / x) for x in ("chbmit-excerpts", "siena-excerpts", "seizure-free")]
    assert rebuild([*data, f"--workdir={tmp_path}/run", f"--out={tmp_path}/model"]) == 0
    ours, rebuilt = jaxsz.load_model("starter"), jaxsz.load_model(tmp_path / "model")
    assert rebuilt.card.notice == ours.card.notice
    path = jaxsz.open_corpus(data[0])[0].path
    np.testing.assert_allclose(rebuilt.predict(path).score, ours.predict(path).score, atol=0.05)
