import pytest

from jaxsz import InputError
from jaxsz.configuration.loading import load_config


def schedule(config):
    return [(config.stages[s].epochs, config.stages[s].patience) for s in config.train.stages]


def test_real_data_gets_the_papers_schedule_by_patient_or_by_window():
    config, paper = (load_config(name, {"data.root": "x"}) for name in ("hybrid", "hybrid:paper"))
    for each in (config, paper):
        assert schedule(each) == [(200, 10), (200, 10), (50, 10), (100, 10)]
        assert (each.optimizer.learning_rate, each.train.batch_size, each.demo) == (1e-4, 32, ())
    assert config.cv.split == "patient"
    assert (paper.cv.split, paper.cv.folds, paper.seed) == ("window", 5, 19)


def test_the_demo_shortens_the_schedule_and_overrides_still_win():
    config = load_config("configs/hybrid.py", {"stages.cnn.epochs": "77"})
    assert config.stages.cnn.epochs == 77
    assert config.stages.rnn.epochs < 10
    assert not any(entry.startswith("stages.cnn.epochs") for entry in config.demo)


def test_an_override_of_a_stage_that_does_not_run_is_named(capsys):
    load_config("bcnn", {"stages.cnn.epochs": 1})
    assert not capsys.readouterr().err
    load_config("bcnn", {"stages.cnn.epochs": 1, "stages.rnn.epochs": 1})
    assert "'bcnn' ignores stages.rnn.epochs." in capsys.readouterr().err


def test_text_takes_the_type_of_its_setting():
    texts = {"data.strict": "True", "train.stages": "cnn", "data.rate_hz": "256", "seed": "3"}
    config = load_config("cnn", texts)
    values = config.data.strict, config.train.stages, config.data.rate_hz, config.seed
    assert values == (True, ("cnn",), 256.0, 3)


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        ("hybrid", {"cv.fold": "3"}, "Did you mean 'cv.folds'"),
        ("hybrid", {"batch_size": "3"}, "Did you mean 'train.batch_size'"),
        ("hybrid", {"cv.folds": "2.5"}, "whole number"),
        ("hybrid", {"cv.folds": "1"}, "cv.split=none"),
        ("hybrid", {"data.window_s": "nan"}, "must be a number"),
        ("hybrid", {"train.max_steps": "-1"}, "0 or more"),
        ("hybrid", {"cv.split": "patients"}, "Did you mean 'patient'"),
        ("hybrid", {"train.stages": "head"}, "does not run before it"),
        ("hybrid", {"augment.time_shift_s": "1"}, "shorter than data.window_s"),
        ("hybrid", {"cv.folds": 5.0}, "cv.folds must be like 3"),
        ("distill", {"distill.beta": 0, "distill.gamma": 0}, "nothing trains"),
        ("hybrid.yaml", {}, "no config file"),
        ("hybrid:papr", {}, "Did you mean 'paper'"),
        ("detector:cnn2d", {}, "cnn2d_lstm"),
        ("nowhere/hybrid.py", {}, "no config file"),
    ],
)
def test_mistakes_name_the_setting_and_the_remedy(source, overrides, message):
    with pytest.raises(InputError, match=message):
        load_config(source, overrides)


@pytest.mark.parametrize(
    ("line", "message"),
    [("config.train.max_step = 1", "Did you mean 'train.max_steps'"), ("1 / 0", "line 4: Zero")],
)
def test_mistakes_in_a_users_file_are_located(tmp_path, line, message):
    (tmp_path / "mine.py").write_text(
        "from jaxsz.configuration.loading import read_config\n"
        f"def get_config():\n    config = read_config('cnn')\n    {line}\n    return config\n"
    )
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "mine.py")


def test_a_packaged_name_is_no_file_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hybrid").write_text("a log, and no Python")
    config = load_config("cnn", {"cv.load_split": tmp_path})
    assert config.cv.load_split == str(tmp_path)
    assert config.demo == ("optimizer.learning_rate=1e-3", "stages.cnn.epochs=8")
