"""Dry runs inspect what training calls, also for an H100 that is not there."""

import importlib.util
import json
import os
import subprocess

import jax
import jax.numpy as jnp
import pytest

from jaxsz import train
from jaxsz.models.registry import NETWORKS
from jaxsz.training.absent_gpu import count_launches
from jaxsz.training.device_check import last_stage
from jaxsz.training.feed import largest_resident, resident_corpus
from tests.runs import small_config, train_arguments, train_command

HAS_COMPILER = bool(importlib.util.find_spec("jax_plugins"))
needs_compiler = pytest.mark.skipif(not HAS_COMPILER, reason="needs the extra `cuda`")


def launches(function, *arguments):
    return count_launches(jax.jit(function).lower(*arguments).compile().as_text())


def test_a_loop_counts_for_each_step_and_a_conditional_as_its_longest_branch():
    def sorts(count):
        def sort(x):
            for number in range(count):
                x = jax.lax.sort(x, dimension=number % 2)
            return x

        return sort

    def loop(x, steps):
        return jax.lax.fori_loop(0, steps, lambda _, x: sorts(2)(x), x)

    def either(first, second):
        return launches(
            lambda x, which: jax.lax.cond(which, sorts(first), sorts(second), x), x, True
        )

    x = jnp.ones((300, 300))
    assert launches(sorts(4), x) - launches(sorts(2), x) == 2
    five, six, nine = (launches(lambda x, n=n: loop(x, n), x) for n in (5, 6, 9))
    assert nine - five == 4 * (six - five) >= 8
    assert 2 <= launches(loop, x, 5) < five / 2
    assert either(6, 2) == either(2, 6) == either(4, 2) + 2


@pytest.mark.parametrize(
    ("source", "settings", "is_kept"),
    [
        ("cnn", {"data.montage": "banana18"}, True),
        ("cnn", {"train.device_data_gb": 0}, False),
        ("cnn", {"data.shift_s": 0.3}, False),  # Its blocks are too short.
        ("dcrnn", {}, False),  # It reads clips.
        ("detector:cnn1d_lstm", {"features.name": "sincnet"}, False),  # It reads context.
    ],
)
def test_a_dry_run_assumes_a_resident_corpus_where_training_keeps_one(
    source, settings, is_kept, small_corpus
):
    config = small_config(source, small_corpus, settings)
    stage, fits = last_stage(config)
    kept, assumed = (
        resident_corpus(fits[0], stage.program),
        largest_resident(config, stage.program, 4e9),
    )
    assert (kept is not None) == (assumed is not None) == is_kept
    if is_kept:
        assert assumed[1] == kept.shape[1]
        assert 4 * assumed[0] * assumed[1] == pytest.approx(1e9, rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--for=h100"], "Add --dry-run"),
        (["--for=t4", "--dry-run"], "--for takes h100"),
        *[(["--for=h100", "--dry-run"], "the extra `cuda`")] * (not HAS_COMPILER),
    ],
)
def test_a_gpu_that_cannot_be_compiled_for_is_explained(flags, message, tmp_path, capsys):
    assert train.main([*train_arguments("cnn", tmp_path, tmp_path / "run"), *flags]) == 2
    assert message in capsys.readouterr().err


def dry_run_for(gpu, command):
    """As on a login node, where nothing keeps JAX from looking for a card."""
    environment = {k: v for k, v in os.environ.items() if k not in ("JAX_PLATFORMS", "XLA_FLAGS")}
    flags = ["--dry-run", f"--for={gpu}", "--json"]
    done = subprocess.run([*command, *flags], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout)


@needs_compiler
@pytest.mark.slow
def test_several_h100s_are_compiled_for_with_the_corpus_on_each(tmp_path):
    (stage,) = dry_run_for("h100x4", train_command("cnn", tmp_path, tmp_path / "run"))
    assert stage["mesh"] == {"folds": 2, "data": 2}
    assert stage["corpus_mb"] == pytest.approx(8000, abs=1)
    assert 0 < stage["working_mb"] < 500  # No step copies the corpus.
    assert 30 < stage["launches"] < 1000


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("source", [entry.config for entry in NETWORKS.values()])
def test_every_packaged_network_compiles_for_an_h100_and_fits(source, tmp_path):
    command = train_command(source, tmp_path, tmp_path / "run")[:5]
    for stage in dry_run_for("h100", [*command, f"--config.data.root={tmp_path}"]):
        assert stage["launches"] > 0
        assert stage["total_mb"] < stage["limit_mb"]
