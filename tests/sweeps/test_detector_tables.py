"""Detectors of different windows and leads, on the same folds and in one table."""

from functools import partial

import numpy as np
import pytest

import jaxsz
from jaxsz.storage import write_document
from jaxsz.sweeps import timing
from jaxsz.sweeps.comparison import Scores
from jaxsz.sweeps.detectors import event_summary
from jaxsz.sweeps.trials import load_sweep
from jaxsz.training.inputs import build_index, folds_of
from tests.arrays import noise_recordings
from tests.runs import read_rows, results_of
from tests.sweeps.examples import run_sweep, table_of, write_sweep


def test_folds_from_annotations_are_the_same_for_any_windows_and_leads():
    recordings, rng = noise_recordings(24), np.random.default_rng(0)
    for number, each in enumerate(recordings):
        brief = [(22 + 3 * n, 23.5 + 3 * n) for n in range(rng.integers(5))]
        each |= {"patient": f"p{number // 2}", "seizures": [(10, 20), *brief]}
    recordings[0]["channels"] = ["FP1", "F8"]
    corpus = jaxsz.corpus_from_arrays(recordings)

    def patients(window_s, montage, from_annotations):
        settings = {"data.window_s": window_s, "data.montage": montage, "data.rate_hz": 128}
        settings["cv.from_annotations"] = from_annotations
        config = jaxsz.load_config("detector", settings, demo=False)
        index = build_index(config, corpus, None)
        parts = [(f.train, f.validation, f.test) for f in folds_of(config, index)]
        return [[index.patients(rows) for rows in fold] for fold in parts]

    assert patients(1, "FP1", True) == patients(12, "FP1,F7", True)
    assert patients(1, "FP1", False) != patients(12, "FP1,F7", False)


@pytest.mark.parametrize("variant", ["default", "short"])
def test_the_packaged_comparison_deals_all_four_alike(variant):
    configs = [each.config for each in load_sweep(f"detectors_compared:{variant}").trials.values()]
    names = ["dcrnn", "seizure_transformer", "cnn2d_lstm", "causal"]
    assert [(each.model.name, each.task) for each in configs] == [(n, "detection") for n in names]
    assert len({(repr(each.cv), each.seed, each.data.montage) for each in configs}) == 1
    assert configs[0].cv.from_annotations


def test_alarms_that_run_together_do_not_count_as_few():
    counts = dict.fromkeys(("hits", "misses", "false_alarms", "sensitivity", "f1"), 1)
    methods = dict.fromkeys(("ovlp", "szcore_event"), counts | {"false_alarms_per_24h": 1})
    curve = {"false_alarms_per_24h": [0, 8, 150, 0], "sensitivity": [0.2, 0.5, 0.9, 1]}
    events = {"methods": methods, "scored_hours": 1, "false_alarms_per_day": 1}
    results = {"events": events, "curves": {"alarms": curve}}
    summary = event_summary(results | {"metrics": {}, "data": {}})
    assert summary["sensitivity_at"] == {"1": 0.2, "10": 0.5, "100": 0.5}


def test_the_table_has_each_detectors_events_size_and_latency(
    small_corpus, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(timing, "profile", partial(timing.profile, seconds=0.01))
    trials = {
        "config": "custom",
        "model.name": "tests.training.test_sample_scores:Loudness",
        "model.standardised": [False, True],
        "task": "detection",
        "data.rate_hz": 32,
        "data.window_s": 8,
        "train.max_steps": 5,
        "cv.from_annotations": True,
    }
    file = write_sweep(tmp_path / "two.py", trials, measure_latency=True)
    assert run_sweep(file, small_corpus) == 0
    rows, printed = table_of(file)["trials"], capsys.readouterr().out
    assert sum(bool(row.get("paired")) for row in rows) == 1
    for row, line in zip(rows, read_rows(tmp_path / "out" / "table.csv"), strict=True):
        methods = results_of(tmp_path / "out" / "trials" / row["name"])["events"]["methods"]
        assert row["events"]["f1"] == methods["szcore_event"]["f1"]
        assert float(line["pooled_hits"]) == methods["ovlp"]["hits"]
        assert float(line["latency_p50_ms"]) == row["latency"]["p50_ms"] > 0
    for text in (printed, (tmp_path / "out" / "report.html").read_text()):
        assert (text.count("ms every 8 s"), text.count("(offline)")) == (2, 1)


def test_a_trial_that_only_pretrains_is_not_called_damaged(tmp_path):
    results = {"task": "pretrain", "metrics": {"validation_loss": {"value": 0.3}}}
    write_document(tmp_path / "results.json", 1, results)
    with pytest.raises(jaxsz.InputError, match="only pre-trains"):
        Scores.read(tmp_path)
