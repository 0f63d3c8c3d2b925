"""Which of a saved network's weights fit another network, and why the rest do not."""

import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from jaxsz.errors import InputError
from jaxsz.models.architecture import Architecture, names_under
from jaxsz.models.network import NetworkSpec

Shapes = Mapping[str, tuple[int, ...]]


def misfits(
    network: Architecture, saved: Shapes, other_classes: bool = False, other_types: bool = False
) -> dict[str, str]:
    """The weights of `network` that cannot be taken from `saved`, each with the reason.

    A weight fits if it has the same name and shape, with two exceptions. An output layer does not
    fit if its outputs stand for other classes. A bias or a running statistic does not fit if
    another weight of its layer has changed shape.
    """
    wrong, resized = {}, set()
    for name, wanted in network.shapes.items():
        if name not in saved:
            wrong[name] = "not in that run"
        elif saved[name] != wanted.shape:
            wrong[name] = f"shape {saved[name]} there and {wanted.shape} here"
            resized.add(layer_of(name))
    if other_classes and len(wrong) < len(network.shapes):
        for name in names_under(network.shapes, _class_layers(network)):
            wrong.setdefault(name, "trained for other classes")
    if other_types:
        for name in names_under(network.shapes, _type_layers(network)):
            wrong.setdefault(name, "trained for other seizure types")
    for name, wanted in network.shapes.items():
        if wanted.ndim < 2 and layer_of(name) in resized:
            wrong.setdefault(name, "its layer has another shape")
    return {name: wrong[name] for name in network.shapes if name in wrong}


def layer_of(name: str) -> str:
    """The module that holds a weight, or the weight itself if the network holds it directly."""
    return name.rpartition("/")[0] or name


def with_encoder(network: Architecture, fresh: Collection[str]) -> Architecture:
    """`network`, or if it names no `encoder_parts`, a copy that does.

    The copy's encoder is every weight that is neither `fresh` nor in an output layer. Its `encode`
    still runs all layers, so the results of that cannot be stored.
    """
    if network.encoder_parts:
        return network
    outputs = names_under(network.shapes, _class_layers(network) | _type_layers(network))
    parts = tuple(name for name in network.shapes if name not in outputs and name not in fresh)
    if not outputs or set(parts).isdisjoint(network.parameter_names):
        raise InputError(
            f"Model {network.spec.name!r} takes no encoder that can be told from its output layer. "
            "Name its modules in `encoder_parts`, or set train.freeze_encoder=false."
        )
    network = copy.copy(network)
    network.encoder_parts = parts
    return network


def differences(saved: NetworkSpec, spec: NetworkSpec, any_leads: bool) -> list[str]:
    """The saved network's settings that differ in `spec`, each as `key=value` as it was saved."""
    there, here = _settings(saved), _settings(spec)
    if any_leads:
        del there["data.montage"]
    return [f"{key}={value}" for key, value in there.items() if here.get(key, value) != value]


def _settings(spec: NetworkSpec) -> dict[str, str]:
    settings = {
        "model.name": spec.name,
        "data.montage": spec.leads,
        "data.rate_hz": spec.rate_hz,
        "data.window_s": spec.window_s,
        **{f"features.{key}": value for key, value in spec.features.items()},
        **{f"model.{key}": value for key, value in spec.options.items()},
    }
    return {key: _text(value) for key, value in settings.items()}


def _text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _class_layers(network: Architecture) -> set[str]:
    """The output layers: those whose shape depends on the number of classes.

    Failing that, they are the layers with a single output, or with one for each class.
    """
    classes = network.spec.classes
    return _resized_layers(network, replace(network.spec, classes=classes + 1)) or _layers(
        name for name, x in network.shapes.items() if x.ndim > 1 and x.shape[-1] in (1, classes)
    )


def _type_layers(network: Architecture) -> set[str]:
    if not (types := network.spec.types):
        return set()
    return _resized_layers(network, replace(network.spec, types=types + 1))


def _resized_layers(network: Architecture, spec: NetworkSpec) -> set[str]:
    try:
        other = Architecture(spec).shapes
    except InputError:  # The network accepts no other number of classes.
        return set()
    return _layers(name for name, x in network.shapes.items() if other.get(name) != x)


def _layers(names: Iterable[str]) -> set[str]:
    return set(map(layer_of, names))
