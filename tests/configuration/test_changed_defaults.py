"""A run or a sweep keeps the packaged defaults that it began with, and nothing else is excused."""

import json
from pathlib import Path

import pytest
from ml_collections import ConfigDict

from jaxsz import InputError, train
from jaxsz.configuration import defaults
from jaxsz.configuration.defaults import Change, as_of
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.overrides import flatten
from jaxsz.runs.folder import resumed_config
from jaxsz.storage import to_json, write_document
from jaxsz.sweeps.folder import SweepFolder
from jaxsz.sweeps.trials import load_sweep
from tests.runs import snapshot, train_arguments
from tests.sweeps.examples import write_sweep

# Written by the first release: what each packaged config set, and its names as a trial.
RELEASED = json.loads(Path(__file__).with_name("settings-0.json").read_text())
BASE = RELEASED.pop("base")


@pytest.mark.parametrize("source", RELEASED)
def test_every_default_that_has_changed_is_in_the_table(source, tmp_path):
    released = RELEASED[source]
    real = BASE | released["settings"]
    for demo, expected in [(False, real), (True, real | released["demo"])]:
        found = json.loads(to_json(flatten(as_of(load_config(source, demo=demo), 0))))
        assert {key: found[key] for key in expected} | {"demo": ()} == expected | {"demo": ()}
    # A new key that renames the trial needs an entry with `added`.
    file = write_sweep(tmp_path / "grid.py", {"config": source})
    assert list(load_sweep(file, revision=0).trials) == [released["demo_trial"]]
    assert list(load_sweep(file, {"demo": ""}, revision=0).trials) == [released["trial"]]


@pytest.fixture
def changed(monkeypatch):
    """Pretends that the last version had other defaults, and lacked one key. Gives its revision."""
    before = defaults.REVISION
    table = (
        *defaults.CHANGES,
        Change("train.folds_at_once", 77),
        Change("model.sharpness", 7.0, "causal"),
        Change("features.relative", False, "causal", added=True),
    )
    monkeypatch.setattr(defaults, "CHANGES", table)
    monkeypatch.setattr(defaults, "REVISION", len(table))
    return before


FORMER = {"train.folds_at_once": 77, "model.sharpness": 7.0, "features.relative": False}


def begin(folder, revision, settings=FORMER, lacking="relative"):
    stored = load_config("causal", settings).to_dict()
    stored["features"].pop(lacking, None)
    write_document(folder / "config.json", 1, {**stored, "defaults_revision": revision})


def own_file(folder, line):
    path = folder / "mine.py"
    path.write_text(
        "from jaxsz.configuration.loading import read_config\n"
        f"def get_config():\n    config = read_config('causal')\n    {line}\n    return config\n"
    )
    return path


def test_the_same_command_resumes_with_the_stored_settings(changed, tmp_path, capsys):
    begin(tmp_path, changed)
    for source in ("causal", own_file(tmp_path, "pass")):
        config = load_config(source)
        assert FORMER.items() <= flatten(resumed_config(tmp_path, config)).items()
        assert config.model.sharpness != 7.0
        assert "model.sharpness=7.0" in capsys.readouterr().err


@pytest.mark.parametrize("key", FORMER)
def test_choosing_the_new_default_is_a_change(changed, tmp_path, key):
    begin(tmp_path, changed)
    value = flatten(load_config("causal"))[key]
    in_python = load_config("causal")
    in_python.update_from_flattened_dict({key: value})
    in_file = load_config(own_file(tmp_path, f"config.{key} = {value!r}"))
    for config in (load_config("causal", {key: str(value)}), in_file, in_python):
        with pytest.raises(InputError, match=f"{key} is {FORMER[key]} there and {value} here"):
            resumed_config(tmp_path, config)


def test_marked_sections_behave_as_any_other(changed):
    config, other = load_config("causal"), load_config("hybrid")
    assert config == ConfigDict(config.to_dict()).lock() != other
    config.train.update(other.train)
    assert as_of(config, changed).train == other.train


def test_leaving_out_a_setting_that_was_chosen_is_a_change(changed, tmp_path):
    begin(tmp_path, changed, FORMER | {"model.sharpness": 9.0})
    with pytest.raises(InputError, match=r"sharpness is 9\.0 there and 7\.0 here"):
        resumed_config(tmp_path, load_config("causal"))
    # Under today's defaults, the former value can only have been chosen.
    begin(tmp_path, defaults.REVISION, {"model.sharpness": 7.0}, lacking=None)
    with pytest.raises(InputError, match=r"sharpness is 7\.0 there"):
        resumed_config(tmp_path, load_config("causal"))


def test_a_key_that_the_run_lacks_must_keep_its_default(tmp_path):
    stored = load_config("causal").to_dict()
    del stored["augment"]["hum_uv"]
    write_document(tmp_path / "config.json", 1, {**stored, "defaults_revision": defaults.REVISION})
    resumed_config(tmp_path, load_config("causal"))
    with pytest.raises(InputError, match=r"hum_uv is 0\.0 there and 5\.0 here"):
        resumed_config(tmp_path, load_config("causal", {"augment.hum_uv": 5.0}))


def test_a_demo_setting_goes_back_unless_it_is_overridden(monkeypatch):
    key, _, value = load_config("hybrid").demo[0].partition("=")
    former = flatten(load_config("hybrid"))[key] * 2
    monkeypatch.setattr(defaults, "CHANGES", (Change(key, former, "hybrid demo"),))
    assert flatten(as_of(load_config("hybrid"), 0))[key] == former
    assert flatten(as_of(load_config("hybrid", {key: value}), 0))[key] != former
    assert flatten(as_of(load_config("hybrid", demo=False), 0))[key] != former


def test_a_file_that_builds_on_a_packaged_demo_gets_the_former_one_back(tmp_path):
    def at_first_release(line):
        path = own_file(tmp_path, line)
        path.write_text(path.read_text().replace("causal", "seizurenet"))
        config = as_of(load_config(path), 0)
        return config.train.max_steps, config.train.batch_size

    assert at_first_release("pass") == (120, 50)
    assert at_first_release("config.train.batch_size = 7") == (120, 7)
    assert at_first_release("config.demo += ('train.max_steps=9',)") == (9, 50)
    assert at_first_release("config.demo = ('model.size=small',)") == (0, 50)


def test_a_sweep_keeps_its_names_stacks_and_settings(changed, tmp_path):
    file = write_sweep(tmp_path / "grid.py", {"config": "causal", "seed": [0, 1, 2]})
    begun = SweepFolder(tmp_path / "old", load_sweep(file, revision=changed))
    stacks = [[trial.name for trial in stack] for stack in begun.claim()]
    begun.run_folder(begun.sweep.trials[stacks[0][0]]).mkdir(parents=True)
    begin(tmp_path / "old" / "trials" / stacks[0][0], changed)

    resumed = SweepFolder(tmp_path / "old", load_sweep(file))
    assert [[trial.name for trial in stack] for stack in resumed.claim()] == stacks
    assert {trial.config.model.sharpness for trial in resumed.sweep.trials.values()} == {7.0}
    fresh = SweepFolder(tmp_path / "new", load_sweep(file))
    assert not set(fresh.sweep.trials) & set(resumed.sweep.trials)
    today = {"model.sharpness": str(load_config("causal").model.sharpness)}
    with pytest.raises(InputError, match="holds another sweep"):
        SweepFolder(tmp_path / "old", load_sweep(file, today)).claim()


def test_a_finished_run_says_so_after_a_default_has_changed(
    small_corpus, tmp_path, monkeypatch, capsys
):
    arguments = train_arguments("baseline:sgd", small_corpus, tmp_path, {"data.shift_s": 1})
    assert train.main([*arguments, "--config.train.folds_at_once=77"]) == 0
    before = snapshot(tmp_path)
    assert train.main(arguments) == 2
    monkeypatch.setattr(defaults, "CHANGES", (*defaults.CHANGES, Change("train.folds_at_once", 77)))
    assert train.main(arguments) == 0
    assert "has already finished" in capsys.readouterr().err
    assert snapshot(tmp_path) == before
