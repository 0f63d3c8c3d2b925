"""DCRNN as a detector, with and without pre-training, over three seeds.

    jaxsz sweep --config dcrnn_pretraining --config.data.root=CORPUS --workdir DIR

Each seed gives both the same folds. `:short` uses that variant of `dcrnn` on bipolar leads, for a
small corpus on a CPU.
"""

from ml_collections import ConfigDict

from jaxsz.errors import unknown
from jaxsz.sweeps.schema import base_sweep, grid


def get_config(variant: str = "default") -> ConfigDict:
    if variant not in ("default", "short"):
        raise unknown("variant", variant, ["default", "short"])
    short = "+short" if variant == "short" else ""
    configs = [f"dcrnn:detection{short}", f"dcrnn:detection+pretrain{short}"]
    sweep = base_sweep()
    sweep.description = "DCRNN's detection with and without pre-training (Tang et al. 2022)."
    montage = {"data.montage": "banana18"} if short else {}
    sweep.trials = grid({"config": configs, "seed": range(3), **montage})
    sweep.trials_at_once = 3
    return sweep
