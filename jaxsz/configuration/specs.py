"""What a config says about the network and its windows."""

import math
from dataclasses import replace

from ml_collections import ConfigDict

from jaxsz.data.samplers import windows_in_slice
from jaxsz.data.windows import Windowing
from jaxsz.errors import InputError
from jaxsz.models.architecture import Architecture
from jaxsz.models.network import NetworkSpec
from jaxsz.signals.montage import montage_leads


def windowing_of(config: ConfigDict, network: Architecture | None = None) -> Windowing:
    """The config's grid of windows, with any context that `network` reads around each."""
    data = config.data
    grid = Windowing.of(data.rate_hz, data.window_s, data.shift_s)
    if network and network.is_pretext:
        length = grid.length + network.future_samples
        return replace(grid, length=length, context=network.context_samples)
    if network and network.scores_samples:
        return _frames(grid, config.detection.frame_s, network.reads_standardised)
    if config.task == "detection" and data.ictal_rule == "paper":
        grid = replace(grid, ictal=grid.shift + 1)
    if config.task == "detection" and data.ictal_rule == "any":
        grid = replace(grid, ictal=1)
    if config.task == "type" and data.one_clip:
        grid = replace(grid, one_clip=True)
    if network is None:
        return grid
    if network.hop_samples not in (0, grid.shift):
        raise InputError(
            f"Model {network.spec.name!r} advances by {network.hop_samples / grid.rate_hz:g} s. "
            "Set data.shift_s to that."
        )
    if network.hop_samples and reset_period(config):
        raise InputError(f"Model {network.spec.name!r} needs detection.reset_windows=0.")
    return replace(
        grid,
        context=network.context_samples,
        incremental=bool(network.hop_samples),
    )


def _frames(spans: Windowing, frame_s: float, standardised: bool) -> Windowing:
    """The longest frames of at most `frame_s` that divide both the window and the shift."""
    common, longest = math.gcd(spans.length, spans.shift), max(1, round(frame_s * spans.rate_hz))
    frame = max(size for size in range(1, min(common, longest) + 1) if common % size == 0)
    return Windowing(
        spans.rate_hz,
        frame,
        frame,
        span=spans.length,
        stride=spans.shift,
        standardised=standardised,
    )


def reset_period(config: ConfigDict) -> int:
    """The windows after which a recurrent state restarts in inference. 0: never."""
    period = config.detection.reset_windows
    return period if period >= 0 else windows_in_slice(windowing_of(config), config.train.slice_s)


def network_spec(config: ConfigDict, classes: int, types: int = 0) -> NetworkSpec:
    """The config's network with `classes` outputs, and `types` more if it also tells types."""
    options = config.model.to_dict()
    return NetworkSpec(
        name=options.pop("name"),
        leads=montage_leads(config.data.montage),
        rate_hz=config.data.rate_hz,
        window_samples=windowing_of(config).length,
        classes=classes,
        features=config.features.to_dict(),
        options=options,
        types=types,
    )
