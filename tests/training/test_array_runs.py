"""Runs on a corpus that is given in Python."""

import copy
import os
import subprocess
import sys

import numpy as np
import pytest
from ml_collections import ConfigDict

import jaxsz
from jaxsz.configuration.choices import without_demo
from jaxsz.configuration.loading import packaged_configs
from jaxsz.configuration.overrides import flatten
from tests.arrays import as_arrays
from tests.runs import SMALL, out_of_fold, results_of

SETTINGS = {**SMALL, "train.max_steps": 3}


@pytest.fixture(scope="module")
def recordings(small_corpus):
    return as_arrays(small_corpus)


@pytest.fixture(scope="module")
def array_run(recordings, tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("arrays"), jaxsz.load_config("cnn", SETTINGS)
    before = flatten(config)
    results = jaxsz.run_experiment(config, folder, corpus=jaxsz.corpus_from_arrays(recordings))
    assert flatten(config) == before and results == results_of(folder)
    return folder


def test_arrays_train_as_their_files_do(array_run, small_corpus, tmp_path):
    config = jaxsz.load_config("cnn", {**SETTINGS, "data.root": small_corpus})
    files, arrays = jaxsz.run_experiment(config, tmp_path), results_of(array_run)
    np.testing.assert_allclose(out_of_fold(array_run), out_of_fold(tmp_path), atol=1e-5)
    assert flatten(arrays["config"]) == flatten(files["config"]) | {"data.root": ""}
    assert not arrays["synthetic"] and not jaxsz.load_model(array_run).card.synthetic
    assert arrays["notes"] == files["notes"]
    # A folder may be given in the same way.
    assert jaxsz.run_experiment(jaxsz.load_config("cnn", SETTINGS), tmp_path, corpus=small_corpus)


def test_a_run_follows_the_content_of_its_arrays(array_run, recordings, capsys):
    copies, config = copy.deepcopy(recordings), jaxsz.load_config("cnn", SETTINGS)
    corpus = jaxsz.corpus_from_arrays(copies)
    jaxsz.run_experiment(config, array_run, corpus=corpus)
    said = capsys.readouterr().err
    assert "already finished" in said and "Preparing" not in said and "synthetic" not in said
    copies[3]["signal"][0, 5] += 1
    with pytest.raises(jaxsz.InputError, match="have changed since"):
        jaxsz.run_experiment(config, array_run, corpus=corpus)


def test_a_model_scores_arrays_as_their_files(array_run, recordings, small_corpus):
    model, first = jaxsz.load_model(array_run), recordings[0]
    expected = model.predict(small_corpus / first["name"])
    scored = model.predict(first["signal"], channels=first["channels"], rate_hz=first["rate_hz"])
    np.testing.assert_array_equal(scored.start_s, expected.start_s)
    np.testing.assert_allclose(scored.probabilities, expected.probabilities, atol=1e-6)
    assert np.ptp(expected.probabilities[:, 0]) > 1e-4

    files = model.evaluate(small_corpus)
    arrays = model.evaluate(jaxsz.corpus_from_arrays(recordings))
    assert arrays["metrics"].keys() == files["metrics"].keys()
    for name, metric in files["metrics"].items():
        assert arrays["metrics"][name] == pytest.approx(metric, abs=1e-4)
    assert files["synthetic"] and not arrays["synthetic"]

    with pytest.raises(jaxsz.InputError, match="needs channels"):
        model.predict(first["signal"])
    with pytest.raises(jaxsz.InputError, match="its own channels"):
        model.predict(small_corpus / first["name"], rate_hz=100)
    with pytest.raises(jaxsz.InputError, match="corpus_from_arrays"):
        model.evaluate(recordings)


@pytest.mark.filterwarnings("ignore:Loading an EDF with mixed")
def test_a_model_scores_a_raw_as_its_file(array_run, recordings, small_corpus):
    mne = pytest.importorskip("mne")
    model, path = jaxsz.load_model(array_run), small_corpus / recordings[0]["name"]
    raw = mne.io.read_raw_edf(path, verbose="error")
    expected = model.predict(path).probabilities
    np.testing.assert_allclose(model.predict(raw).probabilities, expected, atol=1e-5)
    raw.info["bads"] = [label for label in raw.ch_names if "F7" in label]
    with pytest.raises(jaxsz.InputError, match=r"marked bad: .*F7.*interpolate_bads"):
        model.predict(raw)


@pytest.mark.parametrize("name", [name for name in packaged_configs() if name != "custom"])
def test_taking_back_the_demo_gives_the_config_for_real_data(name, tmp_path):
    configs = jaxsz.load_config(name), jaxsz.load_config(name, {"data.root": tmp_path})
    given, rooted = without_demo(configs[0]), configs[1]
    assert flatten(given) == flatten(rooted) | {"data.root": ""}


def test_overrides_and_assignments_outlast_the_demo():
    assert without_demo(jaxsz.load_config("detector", {"train.max_steps": 9})).train.max_steps == 9
    config = jaxsz.load_config("detector")
    config.train.max_steps = config.train.max_steps
    assert config.train.validations_per_epoch == 1
    taken_back = without_demo(copy.deepcopy(config))
    assert taken_back.train.max_steps == config.train.max_steps > 0
    assert taken_back.train.validations_per_epoch == 10
    with pytest.raises(jaxsz.InputError, match="demo=False"):
        without_demo(ConfigDict(config.to_dict()))


@pytest.mark.parametrize(
    ("config", "corpus", "message"),
    [({"seed": 1}, None, "load_config"), ("cnn", [{}], "corpus_from_arrays")],
)
def test_wrong_arguments_are_refused(config, corpus, message, tmp_path):
    with pytest.raises(jaxsz.InputError, match=message):
        jaxsz.run_experiment(config, tmp_path, corpus=corpus)


def test_the_compilation_cache_is_used_only_in_its_block(tmp_path):
    code = """
import os, sys, jax, pathlib
from jaxsz.compilation import compilation_cache
kept = lambda: len(list(pathlib.Path(sys.argv[1], "compiled").glob("*")))
jax.jit(lambda x: x + 1)(1.0)
before = dict(jax.config.values), dict(os.environ)
with compilation_cache():
    jax.jit(lambda x: x + 2)(1.0)
inside = kept()
jax.jit(lambda x: x + 3)(1.0)
assert 0 < inside == kept() and before == (dict(jax.config.values), dict(os.environ))
"""
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment["JAXSZ_CACHE"] = str(tmp_path)
    subprocess.run([sys.executable, "-c", code, tmp_path], env=environment, check=True)
