"""EEGNet at two sizes beside the built-in causal detector, on the same folds.

    jaxsz sweep --config examples/eegnet_sweep.py --workdir runs/eegnet-sweep

Run it from the folder that holds `examples`. Add --config.data.root=CORPUS for real EEG.
"""

from ml_collections import ConfigDict

from jaxsz.sweeps.schema import base_sweep, grid


def get_config() -> ConfigDict:
    sweep = base_sweep()
    sweep.description = "EEGNet-4,2 and EEGNet-8,2 beside the causal detector."
    folds = {"cv.split": "patient", "cv.folds": 3, "seed": 0}
    eegnet = {"config": "custom", "model.name": "examples.eegnet:EEGNet", "model.filters": [4, 8]}
    sweep.trials = grid({**eegnet, **folds}) + grid({"config": "causal", **folds})
    return sweep
