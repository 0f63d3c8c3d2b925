"""Pre-training as a stage: what it learns from, what it never sees, and what it hands on."""

import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import edfio
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy.signal import resample_poly

from jaxsz import InputError, load_model, open_corpus
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.schema import stage
from jaxsz.corpora.synthetic import write_corpus
from jaxsz.corpora.unlabelled import open_unlabelled
from jaxsz.data.cache import prepare
from jaxsz.data.copies import landmarks, recognised
from jaxsz.data.windows import WindowIndex
from jaxsz.models.network import Network
from jaxsz.models.pretext import Pretext
from jaxsz.models.registry import NETWORKS, PRETEXTS, Registered
from jaxsz.training.experiment import train
from jaxsz.training.fits import Fit
from jaxsz.training.inputs import build_index, folds_of, open_data
from jaxsz.training.model_checks import check_model
from jaxsz.training.pretraining import PretrainingData
from jaxsz.training.stages import other_network
from tests.devices import on_devices
from tests.runs import out_of_fold, results_of, run, small_config
from tests.training.test_devices import train_until

SLOW = pytest.mark.slow
TINY = {"data.rate_hz": 50, "data.window_s": 2, "data.shift_s": 2, "model.units": 4}
TINY |= {"model.layers": 1, "train.max_steps": 6}
PRETRAINED = TINY | {"model.pretrain_layers": 2, "model.forecast_s": 2}


def rewritten(source, target, code="X", seconds=(0, None), rate_hz=None, gain=1.0):
    """The recording as another program would export it, with nothing left of its header."""
    signals = []
    for each in edfio.read_edf(source).signals:
        old = round(each.sampling_frequency)
        data = gain * each.data[round(seconds[0] * old) :]
        data = resample_poly(data, rate_hz or old, old)
        data = data[: (seconds[1] or len(data) // (rate_hz or old)) * (rate_hz or old)]
        signals.append(
            edfio.EdfSignal(data, rate_hz or old, label=each.label, physical_dimension="uV")
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals, patient=edfio.Patient(code=code)).write(target)


@pytest.fixture(scope="module")
def folder(small_corpus, tmp_path_factory):
    """Plain EDF files, and for each the patient of the corpus whose it is, if any."""
    root, other = tmp_path_factory.mktemp("hospital"), tmp_path_factory.mktemp("other")
    write_corpus(other, patients=5, duration_s=(20, 24), seed=7)
    new = [each.path for each in open_corpus(other)]
    by_patient = {each.patient: each.path for each in open_corpus(small_corpus)}
    (a, path_a), (b, path_b), (c, path_c), (d, _), (e, _), (f, _), *_ = by_patient.items()
    shutil.copy(path_a, root / "copy.edf")
    rewritten(path_b, root / "excerpt.edf", seconds=(3.37, 14), rate_hz=200, gain=0.5)
    rewritten(path_c, root / "ward/monday.edf")
    rewritten(new[0], root / "ward/tuesday.edf")
    rewritten(new[1], root / f"eeg_{d.upper()}_2019.edf")
    rewritten(new[2], root / "coded.edf", code=e)
    rewritten(new[3], root / f"sub-{f}/night.edf")
    rewritten(new[4], root / "stranger.edf")
    rewritten(new[5], root / "visitor.edf")
    owners = {"copy.edf": a, "excerpt.edf": b, "ward/monday.edf": c, "ward/tuesday.edf": c}
    owners |= {f"eeg_{d.upper()}_2019.edf": d, "coded.edf": e, f"sub-{f}/night.edf": f}
    return root, owners


def pretraining_of(corpus, settings):
    config = small_config("dcrnn:pretrain", corpus, PRETRAINED | settings)
    network = check_model(config)
    index = build_index(config, open_data(config), network)
    data = PretrainingData(config, index.signals, other_network(network.spec, "dcrnn_forecaster"))
    return data, [Fit.of(index, fold, config, None) for fold in folds_of(config, index)]


def recordings_in(index, rows):
    return [index.signals.recordings[number] for number in np.unique(index.recording[rows])]


@pytest.mark.parametrize("task", ["type", "detection"])
@pytest.mark.parametrize("split", ["patient", "seizure", "window", "official"])
def test_a_fold_pretrains_on_everyone_but_its_test_patients(small_corpus, folder, task, split):
    root, owners = folder
    settings = {"task": task, "cv.split": split, "data.unlabelled": root}
    settings |= {"cv.folds": 3} if split == "official" else {}
    data, fits = pretraining_of(small_corpus, settings)
    everything = recordings_in(data.index, np.arange(len(data.index)))
    assert len(everything) == len(open_corpus(small_corpus)) + 9
    for fit in fits:
        tested = set(fit.index.patients(fit.fold.test))
        if split == "official":
            tested |= {each.patient for each in everything if each.split == "eval"}
        own = data.fit_of(fit).fold
        parts = [recordings_in(data.index, rows) for rows in (own.train, own.validation)]
        assert {each.path for each in parts[0] + parts[1]} == {
            each.path for each in everything if owners.get(each.name, each.patient) not in tested
        }
        assert all(parts)
        assert not {each.patient for each in parts[0]} & {each.patient for each in parts[1]}
        # All of a recording, and not only its seizures.
        assert len(own.train) == sum(int(each.duration_s) // 2 - 1 for each in parts[0])


def test_the_corpus_itself_as_the_folder_adds_nothing(small_corpus):
    (alone, fits), (twice, _) = (
        pretraining_of(small_corpus, {"data.unlabelled": root}) for root in ("", small_corpus)
    )
    np.testing.assert_array_equal(*(x.fit_of(fits[0]).fold.train for x in (alone, twice)))


def test_without_validation_nothing_is_held_out_and_left_out_patients_stay_out(small_corpus):
    patient = open_corpus(small_corpus)[0].patient
    settings = {"cv.validation_share": 0, "stages.fit.patience": 0, "stages.pretrain.patience": 0}
    settings |= {"data.unlabelled": small_corpus, "data.without_patients": patient}
    data, fits = pretraining_of(small_corpus, settings)
    seen = data.seen_by(fits[0])
    everyone = {each.patient for each in open_corpus(small_corpus)}
    tested = fits[0].index.patients(fits[0].fold.test)
    assert set(seen["train_patients"]) == everyone - {patient, *tested}
    assert not seen["validation_patients"]


def test_a_table_says_whose_the_unlabelled_recordings_are(small_corpus, folder, tmp_path):
    patient = open_corpus(small_corpus)[0].patient
    for name in ("stranger.edf", "visitor.edf"):
        shutil.copy(folder[0] / name, tmp_path)
    (tmp_path / "patients.csv").write_text(f"file,patient\nstranger.edf,{patient}\nvisitor.edf,v\n")
    data, _ = pretraining_of(small_corpus, {"data.unlabelled": tmp_path})
    assert data.record()["recognised"] == {patient: [patient]}


def test_a_copy_of_a_test_patients_recording_under_a_patient_without_seizures(small_corpus):
    config = small_config("dcrnn:pretrain", small_corpus, PRETRAINED)
    network, corpus = check_model(config), open_corpus(small_corpus)
    original = next(each for each in corpus if each.seizures)
    twin = replace(original, name="twin", patient="twin", seizures=())
    index = build_index(config, replace(corpus, recordings=(*corpus, twin)), network)
    data = PretrainingData(config, index.signals, other_network(network.spec, "dcrnn_forecaster"))
    for fold in folds_of(config, index):
        seen = data.card_of(Fit.of(index, fold, config, None)).patients
        assert ("twin" in seen) == (original.patient not in index.patients(fold.test))


def test_a_split_that_tests_everyone_leaves_nothing(small_corpus):
    data, fits = pretraining_of(small_corpus, {"task": "detection", "cv.split": "window"})
    with pytest.raises(InputError, match=r"no test patient.*data.unlabelled"):
        data.fit_of(fits[0])


@pytest.fixture(scope="module")
def pretrained_run(small_corpus, folder, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("pretrained")
    run("dcrnn:pretrain", small_corpus, workdir, PRETRAINED | {"data.unlabelled": folder[0]})
    return workdir


def weights_of(workdir, fold):
    return dict(np.load(workdir / f"model/fold-{fold}.npz"))


@SLOW
def test_the_results_and_the_model_name_whom_it_saw(pretrained_run, folder):
    results, owners = results_of(pretrained_run), folder[1]
    assert set().union(*results["pretraining"]["recognised"].values()) == set(owners.values())
    assert results["protocol"]["one_clip"]
    assert "unknown patients" in results["protocol"]["description"]
    assert "never seen" not in (pretrained_run / "report.html").read_text()
    found = load_model(pretrained_run, 0).card.folds[0].fingerprints
    stranger = prepare(open_unlabelled(folder[0]), results["data"]["leads"], 50)
    names = {stranger.recordings[n].name for n in recognised(found, landmarks(stranger))}
    assert {"stranger.edf", "visitor.edf"} <= names
    for fold, card in zip(results["folds"], load_model(pretrained_run).card.folds, strict=True):
        seen = fold["pretraining"]
        assert {"stranger", "visitor", *fold["train_patients"]} <= set(seen["train_patients"])
        everyone = {*seen["train_patients"], *seen["validation_patients"]}
        assert everyone == set(card.patients)
        assert everyone.isdisjoint([*fold["test_patients"], *seen["withheld_patients"]])
        assert [each["name"] for each in fold["stages"]] == ["pretrain", "fit"]
    assert "stranger" in (pretrained_run / "report.html").read_text()


@SLOW
def test_no_weight_depends_on_a_test_patients_signal(
    pretrained_run, small_corpus, folder, tmp_path
):
    """Every window of the first fold's test patients is altered as it is read."""
    (root, owners), read = folder, WindowIndex.read_time_major
    tested = results_of(pretrained_run)["folds"][0]["test_patients"]
    assert set(tested) & set(owners.values())

    def altered(index, rows, training=False):
        people = [owners.get(each.name, each.patient) for each in index.signals.recordings]
        gain = np.where(np.isin(people, tested), np.float32(9), 1)[index.recording[rows]]
        return gain[..., None, None] * read(index, rows, training)

    settings = PRETRAINED | {"data.unlabelled": root, "train.device_data_gb": 0}
    with mock.patch.object(WindowIndex, "read_time_major", altered):
        run("dcrnn:pretrain", small_corpus, tmp_path, settings)
    for fold, is_same in ((0, True), (1, False)):
        before, after = weights_of(pretrained_run, fold), weights_of(tmp_path, fold)
        assert all(np.allclose(before[k], after[k], rtol=0, atol=1e-6) for k in before) == is_same
        stages = [results_of(x)["folds"][fold]["stages"][0] for x in (pretrained_run, tmp_path)]
        losses = [[x["history"][0][f"{k}_loss"] for k in ("train", "validation")] for x in stages]
        assert np.isclose(*losses, rtol=1e-6, atol=0).all() == is_same


@SLOW
def test_the_scaling_is_that_of_the_training_clips(pretrained_run, small_corpus):
    _, fits = pretraining_of(small_corpus, {})
    for number, fit in enumerate(fits):
        seconds = fit.index.read(fit.fold.train).astype(float).reshape(-1, 4, 2, 50)
        spectra = np.log(np.abs(np.fft.rfft(seconds))[..., :25])
        weights = weights_of(pretrained_run, number)
        found = weights["standardiser/mean"], weights["standardiser/scale"]
        np.testing.assert_allclose(found, (spectra.mean(), spectra.std()), rtol=1e-4)


@SLOW
def test_it_resumes_on_other_devices_and_only_on_the_same_recordings(
    pretrained_run, small_corpus, folder, tmp_path
):
    moved = Path(shutil.copytree(folder[0], tmp_path / "moved"))
    settings = PRETRAINED | {"data.unlabelled": folder[0], "train.mesh_folds": 1}
    arguments = "dcrnn:pretrain", small_corpus, tmp_path / "run"
    assert on_devices(3, train_until, *arguments, settings, 3) == "stopped"
    (moved / "visitor.edf").rename(tmp_path / "visitor.edf")
    with pytest.raises(InputError, match="recordings or annotations are others"):
        run(*arguments, PRETRAINED | {"data.unlabelled": moved})
    (tmp_path / "visitor.edf").rename(moved / "visitor.edf")
    run(*arguments, PRETRAINED | {"data.unlabelled": moved})
    np.testing.assert_allclose(
        out_of_fold(tmp_path / "run"), out_of_fold(pretrained_run), atol=1e-4
    )
    losses = [
        [fold["stages"][0]["history"][0]["train_loss"] for fold in results_of(each)["folds"]]
        for each in (tmp_path / "run", pretrained_run)
    ]
    np.testing.assert_allclose(*losses, rtol=1e-4)


@SLOW
def test_a_run_that_only_pretrains_starts_a_later_one(small_corpus, folder, tmp_path):
    source, root = tmp_path / "alone", shutil.copytree(folder[0], tmp_path / "eeg")
    for name in folder[1]:
        (root / name).unlink()
    known = next(each for each in open_corpus(small_corpus) if each.seizures)
    shutil.copy(known.path, root)
    early = {key: value for key, value in PRETRAINED.items() if key != "model.layers"}
    alone = run("dcrnn:pretrain_only", root, source, early)
    assert alone["metrics"]["validation_loss"]["value"] > 0
    with pytest.raises(InputError, match=r"only pre-trained.*train.init_from"):
        load_model(source)
    settings = TINY | {"train.init_from": source, "train.freeze_encoder": True}
    with pytest.raises(InputError, match=f"scored on: {known.patient}"):
        run("dcrnn", small_corpus, tmp_path / "tuned", settings)
    settings |= {"data.without_patients": known.patient}
    results = run("dcrnn", small_corpus, tmp_path / "tuned", settings)
    assert sorted(results["init_from"]["stages"][0]["not_taken"]) == ["head/bias", "head/kernel"]
    given, kept = weights_of(source, 0), weights_of(tmp_path / "tuned", 1)
    assert all(np.array_equal(kept[k], given[k]) for k in kept if not k.startswith("head"))


class Line(Network):
    encoder_parts = ("body",)

    def __init__(self, spec, rngs):
        self.body = nnx.Linear(spec.lead_count, 3, rngs=rngs)
        self.head = nnx.Linear(3, spec.classes, rngs=rngs)

    def features(self, windows, rngs):
        return windows.std(-1) / 20

    def encode(self, features, rngs):
        return self.body(features)

    def classify(self, encoded, carry, rngs):
        return self.head(encoded), carry


class ToSeven(Pretext):
    def __init__(self, spec, rngs):
        self.body = nnx.Linear(spec.lead_count, 3, rngs=rngs)

    def features(self, windows, rngs):
        return jnp.zeros(windows.shape[:2])

    def errors(self, features, rngs):
        return jnp.square(self.body(features) - 7).mean(-1)


def test_another_network_offers_a_pretext_and_starts_from_it(small_corpus, tmp_path, monkeypatch):
    monkeypatch.setitem(NETWORKS, "line", Registered(Line, "custom", 2, pretext="to_seven"))
    monkeypatch.setitem(PRETEXTS, "to_seven", Registered(ToSeven, "custom", 1))
    config = small_config("custom", small_corpus, {"model.name": "line", "data.rate_hz": 50})
    with config.unlocked():
        config.stages.first = stage(kind="pretrain", updates=200, validations=2)
        config.stages.last = stage(start_from=("first",), freeze=True, updates=2)
    config.train.stages = ("first", "last")
    config.optimizer.update(learning_rate=0.2, schedule="constant")
    results = train(config, tmp_path)
    np.testing.assert_allclose(weights_of(tmp_path, 1)["body/bias"], 7, atol=0.01)
    assert results["folds"][0]["stages"][0]["history"][-1]["validation_loss"] < 1e-3


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("cnn", {"stages.cnn.kind": "pretrain", "cv.split": "none"}, "no way to learn without"),
        ("dcrnn:pretrain", {"stages.pretrain.kind": "unsupervised"}, "pretrain"),
        ("dcrnn:pretrain", {"stages.pretrain.freeze": True}, "takes no stages.pretrain.freeze"),
        ("dcrnn:pretrain", {"model.pretrain_layers": 1}, "at least model.layers"),
        ("dcrnn:pretrain", {"train.stages": "pretrain"}, "cv.split=none"),
        ("dcrnn:pretrain_only", {"data.unlabelled": "."}, "reads all of data.root"),
    ],
)
def test_bad_settings_are_refused(source, settings, message):
    with pytest.raises(InputError, match=message):
        check_model(load_config(source, settings))
