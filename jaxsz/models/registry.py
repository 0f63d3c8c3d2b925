"""Every network, by the name that `model.name` and a stage's `network` use."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from flax import nnx

from jaxsz.errors import InputError, unknown
from jaxsz.models.bilinear.networks import SpectrogramNetwork
from jaxsz.models.causal import CausalNetwork
from jaxsz.models.dcrnn.networks import DCRNN, Forecaster
from jaxsz.models.detectors import DETECTORS
from jaxsz.models.network import Network, NetworkSpec
from jaxsz.models.seizure_transformer import SeizureTransformer
from jaxsz.models.seizurenet.ensemble import SeizureNet
from jaxsz.models.seizurenet.resnets import ResNet8, ResNet50
from jaxsz.models.user_network import UserNetwork
from jaxsz.user_code import is_import_path, resolve


class Registered(NamedTuple):
    """How to build a network, and the packaged config and class count of its published form."""

    build: Callable[[NetworkSpec, nnx.Rngs], Network]
    config: str
    classes: int
    tells_types: bool = False
    """Whether it is a detector that also learns the types of seizures."""
    pretext: str = ""
    """The entry in `PRETEXTS` that a stage of the kind `pretrain` trains in its place."""


_USERS_TYPES = 8
"""The class count of a user's type model when no data gives one. TUSZ has 8 types."""

_single = partial(SpectrogramNetwork, bilinear=False)
_bilinear = partial(SpectrogramNetwork, bilinear=True)

NETWORKS: dict[str, Registered] = {
    "cnn": Registered(partial(_single, streams=("cnn",)), "cnn", 8),
    "rnn": Registered(partial(_single, streams=("convlstm",)), "rnn", 8),
    "bcnn": Registered(partial(_bilinear, streams=("cnn",)), "bcnn", 8),
    "brnn": Registered(partial(_bilinear, streams=("convlstm",)), "brnn", 8),
    "hybrid": Registered(partial(_bilinear, streams=("cnn", "convlstm")), "hybrid", 8),
    "seizurenet": Registered(SeizureNet, "seizurenet", 7),
    "resnet8": Registered(ResNet8, "distill", 7),
    "resnet50": Registered(ResNet50, "baseline:resnet50", 7),
    **{name: Registered(build, f"detector:{name}", 2) for name, build in DETECTORS.items()},
    "causal": Registered(CausalNetwork, "causal", 2, tells_types=True),
    "dcrnn": Registered(DCRNN, "dcrnn", 4, pretext="dcrnn_forecaster"),
    "seizure_transformer": Registered(
        partial(UserNetwork, SeizureTransformer), "seizure_transformer", 2
    ),
}
PRETEXTS = {"dcrnn_forecaster": Registered(Forecaster, "dcrnn:pretrain", 1)}
"""The networks that learn without labels. Each builds a `Pretext`, and is no `model.name`."""


def registered(name: str) -> Registered:
    """The entry of a network. For a name like `package.module:Class`, this imports the module."""
    if is_import_path(name):
        return Registered(partial(UserNetwork, resolve(name, "model.name")), "custom", _USERS_TYPES)
    if not name:
        raise InputError(
            "model.name is not set. Name your class, as in --config.model.name=mine:Mine for the "
            "class Mine in mine.py, or start from a built-in model's config."
        )
    if name in PRETEXTS:
        return PRETEXTS[name]
    if name not in NETWORKS:
        raise unknown("model", name, NETWORKS)
    return NETWORKS[name]


def pretext_of(name: str) -> str:
    """The name of the network that pre-trains this one."""
    if not (pretext := registered(name).pretext):
        offering = ", ".join(other for other, entry in NETWORKS.items() if entry.pretext)
        raise InputError(
            f"Model {name!r} has no way to learn without labels. Leave out the stage of the kind "
            f"pretrain, or use one of: {offering}."
        )
    return pretext
