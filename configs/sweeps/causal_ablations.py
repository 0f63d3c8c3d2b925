"""The causal model without each of its parts in turn.

jaxsz sweep --config causal_ablations --config.data.root=CORPUS --workdir DIR
"""

from ml_collections import ConfigDict

from jaxsz.sweeps.schema import base_sweep

_GROUPS = ("shared", "sharp", "repeats", "waveform", "focus")
_CHANGES: list[dict[str, object]] = [
    {},
    {"features.groups": (*_GROUPS, "bands")},
    {"model.level_weight": 0.0},
    {"model.smooth_s": 0.0},
    {"augment.patterns": 0.0},
]
_CHANGES += [{"features.groups": tuple(g for g in _GROUPS if g != out)} for out in _GROUPS]


def get_config() -> ConfigDict:
    sweep = base_sweep()
    sweep.description = "The causal model without each of its parts in turn."
    sweep.trials = [{"config": "causal", **change} for change in _CHANGES]
    return sweep
