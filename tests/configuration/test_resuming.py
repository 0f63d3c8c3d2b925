"""A run or a sweep resumes with its stored settings, and only the user's own choices must agree."""

import json
import zipfile
from pathlib import Path

import pytest
from ml_collections import ConfigDict

from jaxsz import InputError, train
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.overrides import flatten
from jaxsz.runs.folder import Run
from jaxsz.runs.settings import with_defaults, write_settings
from jaxsz.storage import to_json, write_document
from jaxsz.sweeps.folder import SweepFolder
from jaxsz.sweeps.trials import load_sweep, trial_name
from jaxsz.training import experiment
from tests.runs import small_config, snapshot, train_arguments
from tests.sweeps.examples import CNN, run_sweep, table_of, write_sweep

# What each packaged config set in the first release.
RELEASED = json.loads(Path(__file__).with_name("settings-0.json").read_text())
BASE = RELEASED.pop("base")
# Packaged defaults that an imagined earlier version had.
FORMER = {"train.folds_at_once": 77, "model.sharpness": 7.0, "features.relative": False}


def begin(folder, config, former=FORMER):
    folder.mkdir(parents=True, exist_ok=True)
    write_settings(folder, with_defaults(config, former), "digest", {})


def resumed(folder, config):
    return flatten(Run.open(folder, config).config)


def own_file(folder, line, source="causal"):
    path = folder / "mine.py"
    path.write_text(
        "from jaxsz.configuration.loading import read_config\n"
        f"def get_config():\n    config = read_config({source!r})\n    {line}\n    return config\n"
    )
    return path


@pytest.mark.parametrize("source", RELEASED)
def test_a_run_of_the_first_release_gets_all_its_settings_back(source, tmp_path):
    real = BASE | RELEASED[source]["settings"]
    for demo, stored in [(False, real), (True, real | RELEASED[source]["demo"])]:
        nested = {"stages": {}, "data_digest": ""}
        for key, value in stored.items():
            *sections, name = key.split(".")
            place = nested
            for section in sections:
                place = place.setdefault(section, {})
            place[name] = value
        write_document(tmp_path / "config.json", 1, nested)
        found = json.loads(to_json(resumed(tmp_path, load_config(source, demo=demo))))
        assert {key: found[key] for key in stored} | {"demo": ()} == stored | {"demo": ()}
        later = {key: value for key, value in found.items() if key not in stored}
        off = ("fit_rule", "updates", "validations", "level_weight", "smooth_logits", "patterns")
        off += ("balance", "hard_share", "stratify")
        assert not any(value for key, value in later.items() if key.endswith(off))


def test_the_same_command_resumes_with_the_stored_settings(tmp_path, capsys):
    begin(tmp_path, load_config("causal"))
    for source in ("causal", own_file(tmp_path, "pass")):
        config = load_config(source)
        assert FORMER.items() <= resumed(tmp_path, config).items()
        assert config.model.sharpness != 7.0
        assert "model.sharpness=7.0" in capsys.readouterr().err


@pytest.mark.parametrize("key", FORMER)
def test_choosing_the_new_default_is_a_change(tmp_path, key):
    begin(tmp_path, load_config("causal"))
    value = flatten(load_config("causal"))[key]
    in_python = load_config("causal")
    in_python.update_from_flattened_dict({key: value})
    in_file = load_config(own_file(tmp_path, f"config.{key} = {value!r}"))
    for config in (load_config("causal", {key: str(value)}), in_file, in_python):
        with pytest.raises(InputError, match=f"{key} is {FORMER[key]} there and {value} here"):
            resumed(tmp_path, config)


def test_leaving_out_a_setting_that_was_chosen_is_a_change(tmp_path):
    begin(tmp_path, load_config("causal", {"model.sharpness": 9.0}), {})
    with pytest.raises(InputError, match=r"sharpness is 9\.0 there and 3\.0 here"):
        resumed(tmp_path, load_config("causal"))


def test_another_variant_is_a_change_unless_it_has_the_same_settings(tmp_path):
    begin(tmp_path, load_config("hybrid", demo=False), {})
    resumed(tmp_path, load_config("hybrid:patient", demo=False))
    with pytest.raises(InputError, match=r"learning_rate is 0\.0001 there and 0\.001 here"):
        resumed(tmp_path, load_config("hybrid:short", demo=False))


@pytest.mark.parametrize("overrides", [{}, {"train.folds_at_once": 0}])
def test_a_run_keeps_the_folds_at_once_that_its_hardware_chose(tmp_path, overrides, capsys):
    config = load_config("detector", overrides)
    assert config.train.folds_at_once == 0
    begin(tmp_path, config, {"train.folds_at_once": 3})
    assert resumed(tmp_path, config)["train.folds_at_once"] == 3 and not capsys.readouterr().err
    with pytest.raises(InputError, match="folds_at_once is 3 there and 2 here"):
        resumed(tmp_path, load_config("detector", {"train.folds_at_once": 2}))


def test_folds_at_once_is_stored_as_chosen_and_renames_no_trial(small_corpus, tmp_path):
    point = {**CNN, "train.max_steps": 1, "train.folds_at_once": 0, "seed": [0, 1]}
    file = write_sweep(tmp_path / "grid.py", point, trials_at_once=1)
    assert run_sweep(file, small_corpus, "--shard=0/2") == 0
    (stored,) = tmp_path.glob("out/trials/*/config.json")
    assert json.loads(stored.read_text())["train"]["folds_at_once"] == 1
    stacks = json.loads((tmp_path / "out/sweep.json").read_text())["stacks"]
    assert run_sweep(file, small_corpus, "--table") == 0
    assert [[row["name"]] for row in table_of(file)["trials"]] == stacks


@pytest.mark.parametrize(("runs", "folds"), [(1, 6), (8, 1), (3, 2)])
def test_the_runs_of_a_stack_divide_the_folds_that_fit(
    small_corpus, tmp_path, monkeypatch, runs, folds
):
    monkeypatch.setattr(experiment, "folds_at_once", lambda config, spec: 6)
    monkeypatch.setattr(experiment, "build_stages", lambda *arguments: [])
    run = Run.open(tmp_path, small_config("cnn", small_corpus, {"train.folds_at_once": 0}))
    first = experiment.prepare(run, runs=runs)
    assert {x.fits[0].config.train.folds_at_once for x in (first, first.for_run(run))} == {folds}


def test_a_key_that_the_run_lacks_must_keep_its_default(tmp_path):
    stored = load_config("causal").to_dict()
    del stored["augment"]["hum_uv"]
    write_document(tmp_path / "config.json", 1, {**stored, "data_digest": ""})
    resumed(tmp_path, load_config("causal"))
    with pytest.raises(InputError, match=r"hum_uv is 0\.0 there and 5\.0 here"):
        resumed(tmp_path, load_config("causal", {"augment.hum_uv": 5.0}))


def test_a_packaged_demo_setting_goes_back_and_the_users_own_must_agree(tmp_path):
    begin(tmp_path, load_config("seizurenet"), {"train.max_steps": 120})
    assert resumed(tmp_path, load_config("seizurenet"))["train.max_steps"] == 120
    own = own_file(tmp_path, "config.demo += ('train.max_steps=9',)", "seizurenet")
    with pytest.raises(InputError, match="max_steps is 120 there and 9 here"):
        resumed(tmp_path, load_config(own))


def test_a_config_behaves_as_any_other():
    config, other = load_config("causal"), load_config("hybrid")
    assert config == ConfigDict(config.to_dict()).lock() != other
    config.train.update(other.train)
    assert config.train == other.train


def test_a_config_that_lacks_a_key_is_refused(tmp_path):
    listed = load_config("causal").to_dict()
    del listed["stages"]["fit"]["kind"]
    with pytest.raises(InputError, match=r"lacks stages\.fit\.kind.*stage\(\)"):
        Run.open(tmp_path, ConfigDict(listed))


def test_a_sweep_keeps_its_names_and_gives_new_trials_its_settings(tmp_path):
    file = write_sweep(tmp_path / "grid.py", {"config": "causal", "seed": [0, 1, 2]})
    fresh = load_sweep(file)
    names = [trial_name(with_defaults(x.config, FORMER)) for x in fresh.trials.values()]
    begin(tmp_path / "old" / "trials" / names[1], [*fresh.trials.values()][1].config)
    manifest = {"sweep": "grid", "trials_at_once": 4, "stacks": [names]}
    write_document(tmp_path / "old" / "sweep.json", 1, manifest)

    folder = SweepFolder(tmp_path / "old", fresh)
    assert [[trial.name for trial in stack] for stack in folder.claim()] == [names]
    assert {trial.config.model.sharpness for trial in folder.sweep.trials.values()} == {7.0}
    assert not set(SweepFolder(tmp_path / "new", fresh).sweep.trials) & set(names)
    with pytest.raises(InputError, match="holds another sweep"):
        SweepFolder(tmp_path / "old", load_sweep(file, {"model.sharpness": "3"})).claim()


def test_a_stored_trial_is_not_taken_for_one_that_leaves_its_varied_key_alone(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "formats" / "format-2.zip") as archive:
        archive.extractall(tmp_path, [x for x in archive.namelist() if x.startswith("sweep/")])
    point = {"config": "baseline:sgd", "data.montage": "F7-T3,F8-T4", "data.shift_s": 4.0}
    point |= {"features.f_max_hz": 6.0}
    file = write_sweep(tmp_path / "grid.py", point, {**point, "model.epochs": 2})
    folder = SweepFolder(tmp_path / "sweep", load_sweep(file))
    found = {x.config.model.epochs: folder.is_finished(x) for x in folder.sweep.trials.values()}
    assert found == {20: False, 2: True}


def test_a_finished_run_says_so_after_a_default_has_changed(small_corpus, tmp_path, capsys):
    arguments = train_arguments("baseline:sgd", small_corpus, tmp_path, {"data.shift_s": 1})
    assert train.main(arguments) == 0
    stored = json.loads((tmp_path / "config.json").read_text())
    stored["model"]["epochs"] = 77
    (tmp_path / "config.json").write_text(json.dumps(stored))
    before = snapshot(tmp_path)
    assert train.main(arguments) == 0
    assert "has already finished" in capsys.readouterr().err
    assert snapshot(tmp_path) == before
