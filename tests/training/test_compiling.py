"""The programs that are compiled ahead are the ones that training calls."""

import logging
import re

import jax
import pytest

from jaxsz.training import trainer
from tests.runs import run
from tests.training.test_distillation import SETTINGS as SMALL_TEACHER

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("causal", {"data.montage": "banana18"}),  # Resident, with types.
        pytest.param("hybrid", {"train.max_steps": 40}, marks=slow),  # Copied and frozen weights.
        pytest.param("detector:cnn1d_lstm", {"train.device_data_gb": 0.0}, marks=slow),
        pytest.param("dcrnn:short+pretrain", {}, marks=slow),
        pytest.param("distill", SMALL_TEACHER, marks=slow),
    ],
)
def test_no_update_or_validation_compiles_again(
    name, settings, small_corpus, tmp_path, monkeypatch, caplog
):
    fit = trainer.StageRun.fit

    def watched(*arguments):
        with jax.log_compiles():
            return fit(*arguments)

    monkeypatch.setattr(trainer.StageRun, "fit", watched)
    with caplog.at_level(logging.WARNING, "jax"):
        run(name, small_corpus, tmp_path, {"train.max_steps": 2, **settings})
    compiled = set(re.findall(r"Finished XLA compilation of jit\((\w+)\)", caplog.text))
    assert compiled == {"_keep_best"}
