"""What training promises holds on a GPU."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jaxsz import train
from tests.gpu.processes import afresh
from tests.runs import out_of_fold, run, train_arguments
from tests.training.test_devices import train_until

pytestmark = pytest.mark.gpu

# Adam would turn the rounding in a gradient of 0 into whole steps.
SGD = {"optimizer.name": "optax:sgd", "optimizer.learning_rate": 1e-2}


@pytest.mark.parametrize("source", ["detector:cnn2d_lstm", "rnn"])
def test_stacked_folds_train_as_single_ones(source, small_corpus, tmp_path):
    settings = {**SGD, "train.precision": "float32", "train.max_steps": 4}
    for at_once in (1, 2):
        own = settings | {"train.folds_at_once": at_once}
        run(source, small_corpus, tmp_path / str(at_once), own)
    np.testing.assert_allclose(out_of_fold(tmp_path / "2"), out_of_fold(tmp_path / "1"), atol=1e-3)


@pytest.mark.parametrize("stop", [0, 4], ids=["repeated", "resumed"])
def test_a_run_gives_the_same_bits_after_another_compilation(
    stop, small_corpus, rehearsal, tmp_path
):
    """The two runs share the card, which also shows that two processes fit on it."""
    settings = {"train.max_steps": 8, "train.updates_per_call": 4, "train.repeatable": True}
    if rehearsal:  # XLA:CPU's convolutions are some 30 times slower in a loop.
        settings |= {"train.updates_per_call": 1, "train.batch_size": 2, "data.montage": "FP1-F7"}

    def ending(name, stop):
        arguments = "detector:cnn2d_lstm", small_corpus, tmp_path / name, settings, stop
        return afresh(rehearsal, train_until, *arguments)

    with ThreadPoolExecutor(1) as thread:
        whole = thread.submit(ending, "whole", 0)
        if stop:
            assert ending("again", stop) == "stopped"
        assert ending("again", 0) == whole.result() == "finished"
    for number in range(2):
        again, first = (
            np.load(tmp_path / x / f"model/fold-{number}.npz") for x in ("again", "whole")
        )
        for name in first:
            np.testing.assert_array_equal(again[name], first[name], name)


def share_of_memory_taken():
    jax.numpy.ones(1).block_until_ready()
    memory = jax.devices()[0].memory_stats()
    return memory["pool_bytes"] / memory["bytes_limit"]


def test_a_process_leaves_the_memory_that_it_does_not_need(rehearsal):
    if rehearsal:
        pytest.skip("a CPU has no pool of memory")
    assert afresh(rehearsal, share_of_memory_taken) < 0.1


def test_running_out_of_memory_ends_the_command_with_the_remedy(
    small_corpus, rehearsal, tmp_path, monkeypatch, capsys
):
    side = 2**25 if rehearsal else 2**19  # A host may promise any memory that it can address.

    def too_large(*_, **__):
        jax.jit(lambda: jax.numpy.ones((side, side)))().block_until_ready()

    monkeypatch.setattr("jaxsz.training.loop.StageRun.fit", too_large)
    assert train.main(train_arguments("cnn", small_corpus, tmp_path)) == 2
    assert "train.folds_at_once" in capsys.readouterr().err.splitlines()[-1]
