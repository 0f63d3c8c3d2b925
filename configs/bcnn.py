"""B-CNN of Liu et al. (2020): one CNN, pooled bilinearly with itself.

    python -m jaxsz.train --config configs/bcnn.py --config.data.root=CORPUS

The settings and variants are those of `hybrid.py`.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.loading import read_config


def get_config(variant: str = "patient") -> ConfigDict:
    config = read_config(f"hybrid:{variant}")
    config.model.name = "bcnn"
    config.train.stages = tuple(name for name in config.train.stages if name != "rnn")
    config.stages.head.start_from = ("cnn.cnn",)
    return config
