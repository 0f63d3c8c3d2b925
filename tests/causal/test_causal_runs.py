import json

import numpy as np
import pytest

from jaxsz import InputError, evaluate, load_model, predict
from jaxsz.configuration.loading import load_config
from jaxsz.training.experiment import train
from tests.edf_files import noise, write_edf
from tests.runs import probabilities, read_rows, results_of, run


def test_it_learns_to_detect_and_to_type_from_two_corpora(causal_run):
    results = results_of(causal_run)
    assert results["metrics"]["auroc"]["value"] > 0.8
    typing = results["typing"]
    assert typing["types"] == ["fnsz", "gnsz"]
    scores = [typing["metrics"][name]["value"] for name in ("weighted_f1", "majority_weighted_f1")]
    assert scores[0] > scores[1]
    assert len(results["config"]["data"]["root"]) == 2
    assert not results["data"]["skipped"]
    assert any("lack some of the 18 leads" in text for text in results["data"]["warnings"])


def test_steps_of_one_second_give_the_calibrated_out_of_fold_predictions(causal_run):
    rows = [row for row in read_rows(causal_run / "predictions.csv") if row["fold"] == "1"]
    model, root = load_model(causal_run, 1), results_of(causal_run)["data"]["root"]
    names = dict.fromkeys(row["recording"] for row in rows)
    found = np.concatenate([model.predict(f"{root}/{name}").probabilities for name in names])
    np.testing.assert_allclose(found, probabilities(rows), atol=2e-4)


def test_predict_writes_types_and_lead_scores(causal_run, source, tmp_path):
    arguments = [f"--model={causal_run}", str(source[0]), f"--out={tmp_path}", "--threshold=0.3"]
    assert predict.main([*arguments, "--montage=tcp20"]) == 0
    stem = tmp_path / source[0].stem
    first = read_rows(stem.with_name(f"{stem.name}_windows.csv"))[0]
    assert float(first["type_fnsz"]) + float(first["type_gnsz"]) == pytest.approx(1, abs=1e-5)
    assert sum(name.startswith("lead_") for name in first) == 20
    assert 0 < float(first["lead_T3-C3"]) < 1
    events = read_rows(stem.with_name(f"{stem.name}_events.tsv"), "\t")
    assert {event["type"] for event in events} <= {"fnsz", "gnsz"}
    assert 'fill="#56b4e9"' in stem.with_suffix(".html").read_text()


def test_a_page_carries_the_warnings_about_its_file(causal_run, tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 64 * 9), seconds=9)
    arguments = [f"--model={causal_run}", str(tmp_path / "a.edf"), f"--out={tmp_path}"]
    assert predict.main([*arguments, "--montage=tcp22"]) == 0
    page = (tmp_path / "a.html").read_text()
    assert "cannot supply A1-T3, T4-A2. The model reads the other 20." in page
    assert "only 64 Hz" in page


def test_evaluate_prints_the_scores_of_the_types(causal_run, small_corpus, capsys):
    assert evaluate.main([f"--model={causal_run}", f"--data={small_corpus}"]) == 0
    detection, types = capsys.readouterr().out.split("The types of annotated seizures")
    assert "auroc" in detection
    assert "seizure_weighted_f1" in types


def test_evaluate_reads_the_leads_that_a_corpus_has(causal_run, shared, capsys):
    data = shared / "data/siena-excerpts/sub-PN00"
    assert evaluate.main([f"--model={causal_run}", f"--data={data}", "--json"]) == 0
    results = json.loads(capsys.readouterr().out)
    assert results["data"]["recordings"] == 10
    assert any("reads as few as 14." in text for text in results["data"]["warnings"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"task": "type"}, "task=detection"),
        ({"data.shift_s": 2}, "advances by 1 s"),
        ({"data.window_s": 2.5}, "whole seconds"),
        ({"data.rate_hz": 250}, "multiple of 4"),
        ({"detection.reset_windows": 9}, "reset_windows=0"),
        ({"features.groups": "band"}, "bands"),
    ],
)
def test_settings_that_cannot_work_are_explained(small_corpus, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        run("causal", small_corpus, tmp_path, settings)


def test_a_corpus_listed_twice_is_refused(small_corpus, tmp_path):
    with pytest.raises(InputError, match="List each corpus once"):
        run("causal", small_corpus, tmp_path, {"data.root": [small_corpus, small_corpus]})


def test_other_models_keep_their_leads(detector_run):
    with pytest.raises(InputError, match="tied to the leads"):
        load_model(detector_run, montage="tcp20")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("config.model.widht = 3", "model.width"),
        ("config.stages.fit.epoch = 9", "'epochs'"),
        ("config.data.root = None", "a list of folders"),
        ("config.data.root = ['eeg', '']", "a list of folders"),
        ("config.data.root = 'one,two'", "a list of 2 folders"),
        ("config.data.root = '~nobody-here/eeg'", "does not exist"),
    ],
)
def test_mistakes_in_a_config_file_are_explained(tmp_path, line, message):
    start = "from jaxsz.configuration.loading import read_config\ndef get_config():"
    body = f"config = read_config('causal'); {line}; return config"
    (tmp_path / "mine.py").write_text(f"{start} {body}")
    with pytest.raises(InputError, match=message):
        train(load_config(tmp_path / "mine.py"), tmp_path / "run")


def test_a_type_models_windows_do_not_license_replacing_annotations(causal_run, source, tmp_path):
    stem = source[0].stem
    (tmp_path / f"{stem}_windows.csv").write_text("start_s,end_s,status,predicted,p_a\n")
    (events := tmp_path / f"{stem}_events.tsv").write_text("mine")
    assert predict.main([f"--model={causal_run}", str(source[0]), f"--out={tmp_path}"]) == 2
    assert events.read_text() == "mine"
