"""Naming each operation of a network after its stage and its layer, and reading the names back.

The names are `jax.named_scope`s, which XLA carries along as notes. They change no instruction.
"""

import copy
import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from flax import nnx

from jaxsz.models.architecture import Architecture, Weights
from jaxsz.models.network import Network
from jaxsz.models.user_network import UserNetwork

STAGES = ("features", "encoder", "layers", "head", "recurrent head")
"""The stages, in the order that they run. A plain module has no steps, so all its work counts as
`layers`, apart from what it puts under `jax.named_scope("features")`."""
FEATURES, ENCODER, LAYERS, HEAD, RECURRENT_HEAD = STAGES

_STAGE = re.compile(r"stage=(\w+)")
_LAYER = re.compile(r"layer=([\w.]*)=(\w+)")
_TRANSFORMED = re.compile(r"(?:vmap|jvp|transpose)\((.*)\)")
_OF_JAX = re.compile(
    r"while|body|cond|scan|branch_\d+_fun|\w*_call\w*|checkpoint|remat\w*|shard_map|custom_\w+"
)


class Place(NamedTuple):
    """Where in a network an operation comes from."""

    stage: str | None
    path: tuple[str, ...]
    """The attributes that lead to its module, then any scopes that the code itself has named."""
    kind: str
    """The class of that module."""


def with_layer_names(architecture: Architecture) -> Architecture:
    """The same architecture, whose bound networks name their operations."""

    def bind(weights: Weights) -> Network:
        network = architecture.bind(weights)
        is_users = isinstance(network, UserNetwork)
        for path, module in list(nnx.iter_modules(network)):
            if path := path[is_users:]:
                # A chain keeps its steps in `layers`, which would lengthen every name.
                parts = [re.sub(r"\W", "_", str(part)) for part in path if part != "layers"]
                scope = f"layer={'.'.join(parts)}={type(module).__name__}"
                _name_methods(module, dict.fromkeys(_methods(type(module)), scope))
        stages = {"features": FEATURES, "encode": ENCODER}
        stages["classify"] = last_stage(architecture)
        if getattr(network, "is_plain", False):
            stages["encode"] = stages["classify"] = LAYERS
        _name_methods(network, {k: f"stage={v.replace(' ', '_')}" for k, v in stages.items()})
        return network

    named = copy.copy(architecture)
    vars(named)["bind"] = bind
    return named


def last_stage(architecture: Architecture) -> str:
    """The stage that ends in the probabilities."""
    return RECURRENT_HEAD if architecture.carry_size else HEAD


def place_of(operation_name: str) -> Place:
    """Reads an `op_name` of XLA, such as `jit(run)/stage=encoder/layer=cnn.0=Conv/dot_general`."""
    place = Place(None, (), "")
    for scope in operation_name.partition(";")[0].split("/")[:-1]:
        while inner := _TRANSFORMED.fullmatch(scope):
            scope = inner[1]
        if found := _STAGE.fullmatch(scope):
            place = Place(found[1].replace("_", " "), (), "")
        elif found := _LAYER.fullmatch(scope):
            place = Place(place.stage, tuple(filter(None, found[1].split("."))), found[2])
        elif scope == FEATURES:
            place = Place(FEATURES, (), "")
        elif scope.isidentifier() and not _OF_JAX.fullmatch(scope) and scope not in place.path:
            place = place._replace(path=(*place.path, scope))
    return place


def _methods(kind: type) -> list[str]:
    """The names of the methods that a class adds to `nnx.Module`. A layer may run through any."""
    return [
        name
        for name in dir(kind)
        if (name == "__call__" or not (name.startswith("_") or hasattr(nnx.Module, name)))
        and inspect.isfunction(inspect.getattr_static(kind, name))
    ]


def _name_methods(module: nnx.Module, scopes: dict[str, str]) -> None:
    """Wraps methods in named scopes, in a subclass so that `nnx.clone` and `nnx.scan` keep them."""
    if scopes:
        object.__setattr__(module, "__class__", _subclass(type(module), tuple(scopes.items())))


@functools.cache
def _subclass(kind: Any, scopes: tuple[tuple[str, str], ...]) -> type:
    def named(method: Callable[..., Any], scope: str) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*arguments: Any, **keywords: Any) -> Any:
            with jax.named_scope(scope):
                return method(*arguments, **keywords)

        return call

    methods = {name: named(getattr(kind, name), scope) for name, scope in scopes}
    try:
        return type(kind)(kind.__name__, (kind,), methods)
    except TypeError:  # A class that takes no subclass counts as part of the module around it.
        return kind
