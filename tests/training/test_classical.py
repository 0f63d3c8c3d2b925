"""The classical models, from windows to stored arrays and back, against their own libraries."""

import dataclasses
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xgboost
from sklearn.ensemble import AdaBoostClassifier
from sklearn.linear_model import SGDClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from jaxsz import InputError
from jaxsz.configuration.loading import read_config
from jaxsz.configuration.overrides import apply_overrides
from jaxsz.configuration.specs import network_spec
from jaxsz.data.grids import Grid
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.inference.batching import Layout
from jaxsz.inference.classical import ClassicalFolds
from jaxsz.inference.points import attach_points, detach_points
from jaxsz.models.classical import CLASSICAL, check_classical, estimator
from jaxsz.models.classical.features import feature_rows
from jaxsz.storage import read_arrays, write_arrays
from jaxsz.training import classical
from jaxsz.training.classical import fit_folds
from jaxsz.training.fits import Fit

WINDOWS, STEPS = 210, 4
every_model = pytest.mark.parametrize("name", CLASSICAL)


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


def setup(name, classes=3, trained=None, **overrides):
    """A spec and two fits. Each class is a weak rhythm in noise, and the first is commonest."""
    config = read_config(f"baseline:{name}")
    small = {"data.montage": "C3,C4,CZ", "features.f_max_hz": 8.0, "train.max_steps": STEPS}
    apply_overrides(config, small | overrides)
    rng, rows = np.random.default_rng(0), np.arange(WINDOWS)
    label = rng.integers(-1, classes, WINDOWS).clip(0)
    rhythm = np.sin(2 * np.pi * (2 + label[:, None]) * np.arange(250) / 250).ravel()
    signal = rng.normal(size=(3, rhythm.size)) + 0.2 * rhythm
    spec = network_spec(config, classes)
    signals = SimpleNamespace(leads=spec.leads, entries=(), array=lambda _: signal)
    names, grid = tuple("abcd"[:classes]), Grid(250, 250, 250)
    index = WindowIndex(signals, grid, "type", names, 0 * rows, rows, label, 0 * rows)
    train = rows[:140][np.isin(label[:140], trained or range(classes))]
    folds = Fold(0, 0, train, rows[140:178], rows[178:]), Fold(0, 1, rows[70:], rows[:70], rows[:0])
    return spec, [Fit(index, fold, config, None) for fold in folds]


def reference(name, fit, features, labels, held_out):
    """The library's own probabilities, or for `sgd` its margins."""
    seed = int(np.random.SeedSequence(fit.seed("fit")).generate_state(1)[0])
    classes, counts = np.unique(labels, return_counts=True)
    weights = (counts.mean() / counts) ** fit.config.train.class_weights
    if name == "knn":
        votes = KNeighborsClassifier(5).fit(features, labels).predict_proba(held_out) * weights
        return votes / votes.sum(1, keepdims=True)
    if name == "sgd":
        features, held_out = features.astype(float), held_out.astype(float)
        scaler = StandardScaler().fit(features)
        model = SGDClassifier(random_state=np.random.RandomState(seed))
        for _ in range(STEPS):
            model.partial_fit(scaler.transform(features), labels, classes, weights[labels])
        return model.decision_function(scaler.transform(held_out))
    if name == "adaboost":
        model = AdaBoostClassifier(n_estimators=STEPS, random_state=seed)
        return model.fit(features, labels, weights[labels]).predict_proba(held_out)
    data = xgboost.QuantileDMatrix(features, labels, weight=weights[labels])
    booster = xgboost.train({"objective": "multi:softprob", "num_class": len(classes)}, data, STEPS)
    return booster.predict(xgboost.DMatrix(held_out))


@every_model
@pytest.mark.parametrize(("classes", "weighted"), [(2, False), (4, False), (3, True)])
def test_stored_arrays_predict_as_the_library_does(tmp_path, name, classes, weighted):
    spec, (fit, _) = setup(name, classes, **{"train.class_weights": weighted})
    (outcome,) = fit_folds(spec, [fit], tmp_path)
    matrix, fold = classical._feature_matrix(spec, fit.index, tmp_path), fit.fold
    labels = fit.index.label[fold.train]
    expected = reference(name, fit, matrix[fold.train], labels, matrix[fold.test])
    if name == "sgd":
        margins = np.c_[-expected, expected] if classes == 2 else expected
        expected = np.sqrt(margins + np.hypot(margins, 1))
        expected /= expected.sum(1, keepdims=True)
    np.testing.assert_allclose(outcome.test, expected, atol=1e-5)


@every_model
def test_inference_repeats_the_held_out_predictions_and_averages_folds(tmp_path, name):
    spec, fits = setup(name, trained=(0, 2))
    first, second = fit_folds(spec, fits, tmp_path)
    windows = fits[0].index.read(fits[0].fold.test)

    def predict(*outcomes):
        folds = ClassicalFolds(spec, [outcome.weights for outcome in outcomes])
        return folds.scorer(Layout(1, len(windows)))(windows[None], np.zeros((1, len(windows))))[0]

    np.testing.assert_array_equal(predict(first), first.test)
    np.testing.assert_allclose(predict(first, second), (first.test + predict(second)) / 2, 1e-6)
    np.testing.assert_allclose(first.test.sum(1), 1, 1e-6)
    assert first.test.any(0).tolist() == [True, False, True]
    assert second.test.shape == (0, 3)


def test_a_fold_of_one_class_predicts_it(tmp_path, capsys):
    spec, fits = setup("sgd", trained=(1,))
    assert (next(fit_folds(spec, fits, tmp_path)).test == [0, 1, 0]).all()
    assert "'b' alone" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["sgd", "xgboost"])
def test_blocks_of_rows_are_enough_to_learn(tmp_path, monkeypatch, name):
    monkeypatch.setattr(estimator, "BLOCK_VALUES", 1000)
    spec, fits = setup(name)
    predicted = next(fit_folds(spec, fits, tmp_path)).test.argmax(1)
    assert (predicted == fits[0].index.label[fits[0].fold.test]).mean() > 0.75


def test_method_2_has_the_width_that_is_stored(tmp_path):
    spec, fits = setup("knn", **{"features.name": "fft_correlations"})
    weights = next(fit_folds(spec, fits, tmp_path)).weights
    points = weights["points"][weights["rows"]]
    assert points.shape == (140, 3 * (3 + 1 + 8))
    np.testing.assert_array_equal(points[:32], feature_rows(spec, fits[0].index.read(np.r_[:32])))


@every_model
def test_a_stopped_run_resumes_to_the_same_result(tmp_path, monkeypatch, name):
    spec, fits = setup(name)
    whole = list(fit_folds(spec, fits, tmp_path / "whole"))
    next(fit_folds(spec, fits, tmp_path / "stopped"))
    assert [path.name for path in (tmp_path / "stopped").iterdir()] == ["fold-0.npz"]
    resumed = list(fit_folds(spec, fits, tmp_path / "stopped"))
    if name != "knn":  # Its checkpoints do not repeat the features.
        monkeypatch.delattr(classical, "_feature_matrix")
    for outcomes in (resumed, fit_folds(spec, fits, tmp_path / "stopped")):
        np.testing.assert_equal(list(map(vars, outcomes)), list(map(vars, whole)))

    (tmp_path / "stopped/fold-1.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match=r"fold-1\.npz.*Delete it"):
        list(fit_folds(spec, fits, tmp_path / "stopped"))


def test_a_k_nn_fold_of_format_1_resumes_and_is_saved_beside_newer_ones(tmp_path):
    spec, fits = setup("knn")
    whole = list(fit_folds(spec, fits, tmp_path))
    old = read_arrays(tmp_path / "fold-0.npz")
    assert "points" not in old
    old |= {"format": np.array(1), "points": whole[0].weights["points"][old.pop("rows")]}
    write_arrays(tmp_path / "fold-0.npz", old)
    resumed = [outcome.weights for outcome in fit_folds(spec, fits, tmp_path)]
    loaded = attach_points(tmp_path, detach_points(tmp_path, resumed, store=True))
    assert len(loaded[1]["points"]) == len(fits[1].fold.train)
    for arrays, fit, outcome in zip(loaded, fits, whole, strict=True):
        features = outcome.weights["points"][fit.fold.validation]
        found = ClassicalFolds(spec, [arrays]).classify(features)
        np.testing.assert_array_equal(found, outcome.validation)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[4:], lambda b: b[:-4], lambda b: b[:-4] + b"\0" * 4]
)
def test_damaged_points_are_named(tmp_path, damage):
    fitted = [outcome.weights for outcome in fit_folds(*setup("knn"), tmp_path)]
    folds, path = detach_points(tmp_path, fitted, store=True), tmp_path / "points.npy"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=r"points\.npy is damaged.* Restore"):
        attach_points(tmp_path, folds)
    path.unlink()
    with pytest.raises(InputError, match=r"Cannot read .*points\.npy"):
        attach_points(tmp_path, folds)


@every_model
def test_damaged_arrays_are_refused(tmp_path, name):
    spec, fits = setup(name)
    weights = next(fit_folds(spec, fits, tmp_path)).weights
    for key, array in weights.items():
        invalid = np.full(array.shape, np.nan if array.dtype.kind == "f" else -1)
        damaged = [invalid, array[None], array.astype(str), array.ravel()[:-1]]
        missing = {other: weights[other] for other in weights if other != key}
        for arrays in [missing, *(weights | {key: each} for each in damaged)]:
            with pytest.raises(InputError, match="Restore the model folder"):
                ClassicalFolds(spec, [arrays])
    with pytest.raises(InputError, match="Upgrade jaxsz"):
        ClassicalFolds(spec, [weights | {"format": np.array(3)}])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"options": {"neighbours": 0}}, "model.neighbours must be a whole number from 1"),
        ({"options": {"neighbours": 2.5}}, "whole number"),
        ({"name": "sgd"}, "configs/baseline.py:sgd"),
        ({"features": {}}, "features.name"),
        ({"features": {"name": "fft_magnitude", "f_max_hz": 8}}, "Did you mean 'fft_magnitudes'"),
        ({"features": {"name": "fft_magnitudes", "f_max_hz": 200}}, "from 1 to 125"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(InputError, match=message):
        check_classical(dataclasses.replace(setup("knn")[0], **change))


def test_a_missing_package_comes_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    check_classical(setup("knn")[0])
    with pytest.raises(InputError, match="pip install xgboost"):
        check_classical(setup("xgboost")[0])


def test_what_cannot_fit_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="only 140 training windows"):
        next(fit_folds(*setup("knn", **{"model.neighbours": 141}), tmp_path))
    monkeypatch.setattr(classical, "os", SimpleNamespace(sysconf=lambda _: 100))
    with pytest.raises(InputError, match=r"GB of memory.*data\.shift_s"):
        next(fit_folds(*setup("knn"), tmp_path))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e9, free=100))
    with pytest.raises(InputError, match=r"100 Bytes is free.*data\.shift_s"):
        next(fit_folds(*setup("sgd"), tmp_path))
