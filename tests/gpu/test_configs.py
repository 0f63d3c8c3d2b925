"""Every packaged network trains on a GPU, with its demo's settings and XLA's autotuning."""

import numpy as np
import pytest

from jaxsz import load_config, run_experiment
from jaxsz.models.registry import NETWORKS
from tests.runs import out_of_fold

pytestmark = pytest.mark.gpu

UPDATES = 3
VARIANTS = ("distill:joint", "dcrnn:correlation+pretrain", "hybrid:detection", "detector:short")
CASES = {source: (source, {}) for source in (*VARIANTS, *(x.config for x in NETWORKS.values()))}
CASES |= {
    "custom": ("custom", {"model.name": "examples.eegnet:EEGNet"}),
    **{
        f"{source} in bfloat16": (source, {"train.precision": "bfloat16"})
        for source in ("detector:cnn2d_lstm", "hybrid", "seizurenet", "seizure_transformer")
    },
}


@pytest.mark.parametrize(("source", "settings"), CASES.values(), ids=CASES)
def test_a_few_updates_of_every_stage(source, settings, small_corpus, rehearsal, tmp_path):
    demo = dict(entry.split("=", 1) for entry in load_config(source, settings).demo)
    own = {"data.root": str(small_corpus), "cv.folds": 2, "train.max_steps": UPDATES}
    if rehearsal:
        own |= {"train.batch_size": 2, "data.montage": "FP1-F7,F7-T3,FP2-F8,F8-T4"}
        own |= {"train.updates_per_call": 1}  # XLA:CPU's convolutions are slow in a loop.
    config = load_config(source, demo | settings | own)
    for fold in run_experiment(config, tmp_path)["folds"]:
        assert [0 < x["steps"] <= UPDATES for x in fold["stages"]] == [True] * len(
            config.train.stages
        )
    probabilities = out_of_fold(tmp_path)
    assert np.isfinite(probabilities).all()
    assert np.ptp(probabilities, axis=0).max() > 0
