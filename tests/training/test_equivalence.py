"""However a run is stacked, sharded or interrupted, it gives the same result."""

import contextlib
import io
import time

import jax
import numpy as np
import pytest

from jaxsz import train
from tests.devices import PROCESSES, on_devices
from tests.runs import out_of_fold, results_of, run, train_arguments

SETTINGS = {"train.max_steps": 12, "train.validations_per_epoch": 2, "stages.cnn.patience": 0.5}


def history(folder):
    stages = [stage for fold in results_of(folder)["folds"] for stage in fold["stages"]]
    return [list(entry.values()) for stage in stages for entry in stage["history"]]


@pytest.fixture(scope="module")
def reference(tmp_path_factory, small_corpus):
    folder = tmp_path_factory.mktemp("reference")
    run("bcnn", small_corpus, folder, SETTINGS)
    return folder


def assert_close(folder, reference):
    """Adam amplifies differences in rounding, so only the first validation is held tightly."""
    np.testing.assert_allclose(history(folder)[0], history(reference)[0], atol=1e-4)
    np.testing.assert_allclose(history(folder), history(reference), atol=2e-3, rtol=2e-3)
    np.testing.assert_allclose(out_of_fold(folder), out_of_fold(reference), atol=2e-3)


def test_a_fold_alone_equals_it_under_vmap_and_each_stage_compiles_once(
    reference, small_corpus, tmp_path, caplog
):
    with jax.log_compiles():
        run("bcnn", small_corpus, tmp_path, {**SETTINGS, "train.folds_at_once": 1})
    assert_close(tmp_path, reference)
    compiled = [line for line in caplog.messages if line.startswith("Compiling ")]
    for function in ("_update", "_predict"):
        assert sum(function in line.split()[1] for line in compiled) == 3


def messages_of_training(arguments):
    with contextlib.redirect_stderr(io.StringIO()) as messages:
        assert train.main(arguments) == 0, messages.getvalue()
    return messages.getvalue()


def test_three_devices_equal_one(reference, small_corpus, tmp_path):
    """With a frozen encoder, dropout, and a batch of 8 that needs padding."""
    arguments = train_arguments("bcnn", small_corpus, tmp_path, SETTINGS)
    assert "3 cpu device(s), in a mesh of 1 by 3" in on_devices(3, messages_of_training, arguments)
    assert_close(tmp_path, reference)


def kill_when(arguments, happened):
    process = PROCESSES.Process(target=train.main, args=(arguments,))
    process.start()
    while not happened():
        assert process.is_alive(), "The run ended before it could be killed."
        time.sleep(0.005)
    process.kill()
    process.join()


def test_a_run_killed_during_and_between_saves_resumes_exactly(reference, small_corpus, tmp_path):
    settings = {**SETTINGS, "train.checkpoint_every_s": 0}
    arguments = train_arguments("bcnn", small_corpus, tmp_path, settings)
    stack = tmp_path / "checkpoints" / "stack-0"
    # Orbax builds a checkpoint in a temporary folder, and renames that when it is complete.
    kill_when(arguments, lambda: any(stack.glob("cnn/[3-9].*tmp*")))
    assert any(stack.glob("cnn/[2-9]"))
    kill_when(arguments, lambda: any(stack.glob("head/[5-9]")))
    assert not (tmp_path / "results.json").exists()

    run("bcnn", small_corpus, tmp_path, SETTINGS)
    assert history(tmp_path) == history(reference)
    np.testing.assert_array_equal(out_of_fold(tmp_path), out_of_fold(reference))


def test_stored_encodings_equal_running_the_frozen_encoder(reference, small_corpus, tmp_path):
    run("bcnn", small_corpus, tmp_path, {**SETTINGS, "train.frozen_cache_gb": 0})
    assert_close(tmp_path, reference)
