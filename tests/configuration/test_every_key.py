"""Each key of each packaged config changes what a run computes, or setting it is reported."""

import contextlib
import copy
import re
from fnmatch import fnmatchcase
from unittest import mock

import pytest

from jaxsz import InputError, sweep
from jaxsz.configuration import idle_keys as rules
from jaxsz.configuration.idle_keys import idle_keys, report_idle_keys
from jaxsz.configuration.loading import load_config, packaged_configs, read_config
from jaxsz.configuration.overrides import flatten
from jaxsz.corpora.synthetic import write_corpus
from jaxsz.sweeps.trials import as_text
from jaxsz.training.model_checks import check_model
from tests.configuration.fingerprints import Fingerprint, architecture_of, difference
from tests.runs import run
from tests.sweeps.examples import write_sweep

EXEMPT = {
    "demo": "It is applied while loading, and only to the synthetic corpus.",
    "model.name": "Each network is tested under its own config.",
    "data.strict": "It only matters if a recording is unusable.",
    "cv.from_annotations": "It only matters if a seizure or a recording has no window.",
    "data.seizure_text": "It only matters to recordings with notes, which this corpus lacks.",
    "data.marks": "It only matters to recordings with notes, which this corpus lacks.",
    "data.missing_events": "It only matters to a corpus in BIDS.",
    "data.cache": "It only says where files are kept.",
    "train.checkpoint_every_s": "It only says when files are written.",
    "train.store_points": "It only says which files are written, and `roy_grid` sets it for all.",
    "train.folds_at_once": "A limit on memory. The results must not depend on it.",
    "train.frozen_cache_gb": "A limit on memory. The results must not depend on it.",
    "train.device_data_gb": "A limit on memory. The results must not depend on it.",
    "train.repeatable": "It only matters on a GPU.",
    "train.mesh_folds": "It divides work among devices. The results must not depend on it.",
    "train.updates_per_call": "It groups updates. The results must not depend on it.",
}
HERE = "tests.configuration.test_every_key"
# Other values for the keys that have no list of choices. A path must be refused for being absent.
OTHERS = {
    "data.root": ["/absent"],
    "data.table": ["/absent.csv"],
    "data.columns": ["Begin=onset"],
    "data.reader": ["absent:Reader"],
    "data.patients": ["absent"],
    "data.without_patients": ["absent"],
    "data.montage": ["FP1-F7,FP2-F8"],
    "data.labels": ["seizure=fnsz", "fnsz=fnsz,other=*"],
    "data.unlabelled": ["/absent"],
    "cv.load_split": ["/absent"],
    "distill.teacher": ["/absent"],
    "train.init_from": ["/absent"],
    "train.balance": [("patients",), ("classes",)],
    "loss.name": ["examples.focal_loss:focal"],
    "augment.name": [f"{HERE}:inverted"],
    "report.metrics": [f"{HERE}:first_probability"],
    "stages.*.min_updates": [1000, 3000, 10**6],
    "stages.*.kind": ["pretrain", "supervised", "absent"],
    "model.layers": [1, 2],
    "stages.*.compare": ["another name"],
    "stages.*.start_from": [(), ("absent",)],
    "stages.*.network": ["absent"],
    "stages.*.teacher": ["absent", ""],
}
# What a config needs in order to run on a small corpus, or to be fitted quickly.
REQUIRED = {
    "custom": {"model.name": "examples.eegnet:EEGNet"},
    "*:xgboost": {"model.rounds": 4},
    "dcrnn*": {"data.one_clip": False, "data.shift_s": 1},  # Or there are too few windows.
    "dcrnn:pretrain_only": {"data.one_clip": True},
    # Or an epoch is a single update, and nearly all its windows are of one kind.
    "seizure_transformer:[dp]*": {"data.window_s": 16, "data.shift_s": 4, "train.batch_size": 16},
    "causal:*": {"stages.fit.epochs": 30},  # Between its floor and its cap, on this small corpus.
}
QUICK = ["baseline:knn", "cnn:patient"]
# Settings under which other keys fall idle.
STATES = [
    ("seizurenet", {"model.size": "small", "model.sampling": False, "model.maps": "ft"}),
    ("seizurenet", {"model.size": "small", "model.f_max_hz": "24,48,64"}),
    ("causal", {"model.level_weight": 0, "stages.fit.updates": 50, "cv.split": "none"}),
    ("baseline:sgd", {"task": "detection", "cv.split": "window"}),
]


def inverted(window, key):
    return -window


def first_probability(labels, probabilities):
    return probabilities[0, 0]


def choices_in(error):
    listed = re.search(r"Choose from: (.*)\.$", str(error))
    return listed[1].split(", ") if listed else []


def sources():
    """Every packaged config, in each variant that it lists when it refuses one."""
    for name in packaged_configs():
        with pytest.raises(InputError, match=r"Choose from|has no variants") as refusal:
            read_config(f"{name}:?")
        variants = [f"{name}:{variant}" for variant in choices_in(refusal.value)]
        yield from variants
        if not any(read_config(name) == read_config(each) for each in variants):
            yield name


def other_values(key, value, load):
    """Values to try, the likeliest to matter first."""
    if listed := [values for pattern, values in OTHERS.items() if fnmatchcase(key, pattern)]:
        return [each for each in listed[0] if each != value]
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int | float):
        numbers = [2 * value, value / 2] if value > 0 else [0.5, 3, 5]
        numbers += [value + 1, 1, value / 20, 10 * value, 1000 * max(1, value), 0]
        return [each for each in dict.fromkeys(map(type(value), numbers)) if each != value]
    if isinstance(value, tuple):
        if value and not isinstance(value[0], str):
            return [(2 * value[0] or 20.0, *(each or 20.0 for each in value[1:]))]
        return [value[1:], ("absent",)] if value else [("absent",)]
    try:
        check_model(config := load({key: "?"}))
        _ = Fingerprint(config).built  # A teacher that has no stage of its own is built here.
    except InputError as error:
        return [each for each in choices_in(error) if each != value and ":" not in each]
    return []


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    root = tmp_path_factory.mktemp("corpus") / "keys"
    write_corpus(root, patients=15, duration_s=(64, 72), types=("fnsz", "gnsz"))
    return root


def has_effect(key, value, load, base):
    """Whether some other value changes the run, or else all are refused and the key is named."""
    refusals, values = [], other_values(key, value, load)
    for other in values:
        try:
            config = load({key: other})
            if difference(base, Fingerprint(config)):
                return True
            check_model(config)
        except InputError as error:
            refusals.append((as_text(other), str(error)))
    words = key.split(".")
    return len(refusals) == len(values) and any(
        words[-1] in message or words[0] in message or (other and other in message)
        for other, message in refusals
    )


@mock.patch("jaxsz.training.stages.Architecture", architecture_of)
def audit(source, corpus, capsys, state=None):
    """The keys that are dead and not reported, and whether those reported are truly idle."""
    fixed = {"data.root": str(corpus), **(state or {})}
    for pattern, settings in REQUIRED.items():
        fixed |= settings if fnmatchcase(source, pattern) else {}

    def load(settings):
        return load_config(source, fixed | settings)

    base = Fingerprint(load({}))
    idle, dead, together = idle_keys(base.config, base.outlines), [], {}
    # This is one corpus, and all the patients of a type model have seizures.
    cv = base.config.cv
    has_one_stratum = cv.split in ("seizure", "none") or not cv.validation_share
    for key, value in flatten(base.config).items():
        unlisted = key.startswith("stages.") and key.split(".")[1] not in base.config.train.stages
        if key in EXEMPT or (key == "cv.stratify" and has_one_stratum):
            continue
        if key not in idle and not unlisted:
            dead += [] if has_effect(key, value, load, base) else [key]
            continue
        capsys.readouterr()
        for other in other_values(key, value, load):
            with contextlib.suppress(InputError):
                load(together | {key: other})
                config = load({key: other})
                report_idle_keys(config, base.outlines, refuse=False)
                dead += [] if key in capsys.readouterr().err else [key]
                together[key] = other
                break
    return dead, difference(base, Fingerprint(load(together)))


@pytest.mark.parametrize(
    "source", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in sources()]
)
def test_each_key_changes_something_or_is_reported(source, corpus, capsys):
    assert audit(source, corpus, capsys) == ([], None)


@pytest.mark.slow
@pytest.mark.parametrize(("source", "state"), STATES)
def test_so_does_each_key_under_other_settings(source, state, corpus, capsys):
    assert audit(source, corpus, capsys, state) == ([], None)


def test_the_audit_finds_a_dead_key_and_a_false_report(corpus, capsys, monkeypatch):
    def wrongly(config):
        yield from ((cause, keys) for cause, keys in true(config) if keys != "train.max_steps")
        yield "No reason", "model.neighbours"

    true = rules._of_classical
    monkeypatch.setattr(rules, "_of_classical", wrongly)
    assert audit("baseline:knn", corpus, capsys) == (["train.max_steps"], "estimator")


@pytest.mark.parametrize(
    ("source", "key", "value"),
    [("baseline:knn", "optimizer.learning_rate", 0.5), ("cnn", "detection.merge_s", 5.0)],
)
def test_an_idle_key_is_refused_unless_it_only_bounds_the_cost(source, key, value, capsys):
    with pytest.raises(InputError, match=f"{key} would change nothing"):
        check_model(load_config(source, {key: value}), refuse_idle=True)
    check_model(load_config(source, {"cv.split": "none", "cv.folds": 7}), refuse_idle=True)
    assert "ignores cv.folds" in capsys.readouterr().err


def test_an_idle_key_stops_a_run_and_only_warns_in_a_sweep(small_corpus, tmp_path, capsys):
    settings = {"features.f_max_hz": 6, "data.shift_s": 1, "optimizer.name": "adamw"}
    with pytest.raises(InputError, match=r"'knn' is no network, so optimizer\.name would change"):
        run("baseline:knn", small_corpus, tmp_path / "run", settings)
    assert not (tmp_path / "run").exists()
    file = write_sweep(tmp_path / "grid.py", {"config": "baseline:knn", **settings})
    flags = "--config", str(file), f"--config.data.root={small_corpus}"
    assert sweep.main([*flags, "--workdir", str(tmp_path / "sweep")]) == 0
    assert "ignores optimizer.name" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        ("cnn:detection", {"stages.cnn.updates": 5}),
        ("causal", {"train.hard_share": 0, "stages.fit.updates": 5}),
        ("distill", {"distill.teacher": "run"}),
        ("baseline:knn", {}),
    ],
)
def test_packaged_values_are_not_held_against_the_user(source, settings, capsys):
    check_model(load_config(source, settings), refuse_idle=True)
    assert not capsys.readouterr().err


def test_an_assignment_in_python_counts_as_a_choice():
    config = load_config("cnn")
    config.detection.threshold = 0.5
    with pytest.raises(InputError, match=r"detection\.threshold would change nothing"):
        check_model(copy.deepcopy(config), refuse_idle=True)
