import re
from pathlib import Path

import pytest

from jaxsz import InputError
from jaxsz.configuration.loading import load_config, packaged_configs, run_file
from jaxsz.sweeps.schema import grid
from jaxsz.sweeps.stacks import program_key
from jaxsz.sweeps.trials import FOLDER, load_sweep
from jaxsz.training.model_checks import check_model
from tests.sweeps.examples import CNN, KNN, run_sweep, write_sweep

TRIALS = {
    "liu_models": 5,
    "liu_models:paper": 5,
    "liu_models:epilepsiae": 5,
    "liu_models:significance": 5,
    "asif_models": 5,
    "asif_models:seizure": 5,
    "asif_sampling": 2 * 3,
    "asif_maps": 2,
    "asif_distillation": 3**3 - 3,
    "roy_grid": 50 * (2 * 4 + 1),
    "roy_reported:seizure": 4 * 4 + 4 * 3,
    "lee_detectors": 15 * 2,
    "lee_extractors": 6,
    "lee_windows": 8,
    "lee_shifts": 5,
    "lee_repeats": 5,
    "causal_ablations": 10,
    "dcrnn_pretraining": 2 * 3,
    "detectors_compared": 4,
}


def configs_of(source):
    return [trial.config for trial in load_sweep(source, {"data.root": "tusz"}).trials.values()]


def test_every_packaged_sweep_is_tested_and_documented():
    papers = (Path(__file__).parents[2] / "docs" / "papers.md").read_text()
    packaged = set(packaged_configs(FOLDER))
    assert {source.partition(":")[0] for source in TRIALS} == packaged
    our_own = {"causal_ablations", "dcrnn_pretraining", "detectors_compared"}
    assert set(re.findall(r"`((?:liu|asif|roy)_\w+|lee_[a-z]+s\b)", papers)) == packaged - our_own


@pytest.mark.parametrize("source", TRIALS)
def test_a_packaged_sweep_builds_distinct_configs(source):
    assert len(configs_of(source)) == TRIALS[source]


@pytest.mark.slow
@pytest.mark.parametrize("source", TRIALS)
def test_every_model_accepts_its_trials_settings(source):
    for config in {program_key(config): config for config in configs_of(source)}.values():
        check_model(config)


def test_sweeps_have_their_papers_protocols():
    for source, protocol in {
        "liu_models:significance": ("window", 5, 20),
        "asif_models:seizure": ("seizure", 5, 1),
        "asif_maps": ("patient", 3, 1),
        "lee_shifts": ("official", 3, 5),
    }.items():
        assert {(c.cv.split, c.cv.folds, c.cv.repeats) for c in configs_of(source)} == {protocol}


def test_each_published_score_stands_beside_a_sweep_with_its_protocol():
    papers = (Path(__file__).parents[2] / "docs" / "papers.md").read_text()
    rows = re.findall(r"^\|[^|]+\| `([\w:]+)` \| (\d by \w+|official) \| (\d+) \|", papers, re.M)
    assert len(rows) == len(re.findall(r"\| `(?:liu|asif|roy|lee)_", papers)) > 0
    for source, folds, trials in rows:
        points = run_file(source, FOLDER)[1].trials
        cv = load_config(points[0].pop("config"), points[0]).cv
        assert folds == (cv.split if cv.split == "official" else f"{cv.folds} by {cv.split}")
        assert len(points) == int(trials)


def test_a_grid_crosses_lists_and_keeps_the_rest_fixed():
    points = grid({"a": range(2), ("b", "c"): [(1, 2), (3, 4)], "d": ("x", "y")})
    assert [tuple(point.values()) for point in points] == [
        (a, *pair, ("x", "y")) for a in (0, 1) for pair in ((1, 2), (3, 4))
    ]


def test_a_name_follows_from_the_config_however_it_is_written(tmp_path):
    one = load_sweep(write_sweep(tmp_path / "a.py", KNN))
    spelled_out = {**KNN, "data.shift_s": 1.0, "seed": [1, 0]}
    two = load_sweep(write_sweep(tmp_path / "b.py", spelled_out), {"data.cache": "elsewhere"})
    assert list(two.trials)[1:] == list(one.trials)
    assert two.varied == ["seed"]


def test_an_override_wins_over_the_grid_and_says_so(tmp_path, capsys):
    sweep = load_sweep(write_sweep(tmp_path / "a.py", {**KNN, "seed": [1, 2]}), {"seed": "7"})
    assert [trial.config.seed for trial in sweep.trials.values()] == [7]
    assert "1 of 2 trials have the settings of another" in capsys.readouterr().err


def test_a_config_is_found_beside_its_sweep(tmp_path):
    (tmp_path / "mine.py").write_text(packaged_configs()["baseline"].read_text())
    sweep = load_sweep(write_sweep(tmp_path / "a.py", {"config": "mine.py:sgd"}))
    assert [trial.config.model.name for trial in sweep.trials.values()] == ["sgd"]


@pytest.mark.parametrize(
    ("grids", "keys", "message"),
    [
        ([{**KNN, "cv.fold": [2, 3]}], {}, "cv.fold=2: .*Did you mean 'cv.folds'"),
        ([{**KNN, "seed": [0, 0.5]}], {}, "seed must be a whole number"),
        ([{**KNN, "seed": []}], {}, "line 4: .*seed has no values"),
        ([{"seed": [0, 1]}], {}, "names no config"),
        ([], {}, "has no trials"),
        ([KNN], {"trial_at_once": 2}, "Did you mean 'trials_at_once'"),
        ([KNN], {"trials_at_once": 0}, "1 or more"),
        ([KNN], {"compare_within": ("data.shift",)}, "Did you mean 'data.shift_s'"),
    ],
)
def test_mistakes_in_a_sweep_file_are_explained(tmp_path, grids, keys, message):
    with pytest.raises(InputError, match=message):
        load_sweep(write_sweep(tmp_path / "a.py", *grids, **keys))


def test_sweeps_and_experiments_are_not_taken_for_each_other():
    with pytest.raises(InputError, match="jaxsz train"):
        load_sweep(packaged_configs()["hybrid"])
    with pytest.raises(InputError, match="jaxsz sweep"):
        load_config(packaged_configs(FOLDER)["liu_models"])


def test_a_warning_that_holds_for_many_trials_is_given_once_in_each_sweep(tmp_path, capsys):
    file = write_sweep(tmp_path / "a.py", {**CNN, "seed": [0, 1, 2], "stages.rnn.epochs": 1})
    for _ in range(2):
        assert run_sweep(file, tmp_path, "--dry-run") == 0
        assert capsys.readouterr().err.count("ignores stages.rnn.epochs") == 1
