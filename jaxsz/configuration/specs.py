"""What a config says about the network and its windows."""

import math
from dataclasses import replace

from ml_collections import ConfigDict

from jaxsz.data.grids import Grid, Hops, Spans
from jaxsz.data.samplers import windows_in_slice
from jaxsz.errors import InputError
from jaxsz.models.architecture import Architecture
from jaxsz.models.network import NetworkSpec
from jaxsz.signals.montage import montage_leads
from jaxsz.tasks import PRETRAINING, task_of


def windowing_of(config: ConfigDict, network: Architecture | None = None) -> Grid:
    """The config's grid of windows, with any context that `network` reads around each."""
    data, task = config.data, task_of(config.task, network)
    kind = Hops if network and network.hop_samples else Grid
    grid = kind.of(
        data.rate_hz, data.window_s, data.shift_s, network.context_samples if network else 0
    )
    if network and task is PRETRAINING:
        return replace(grid, length=grid.length + network.future_samples)
    if network and network.scores_samples:
        return _spans(grid, config.detection.frame_s, network.reads_standardised)
    if network and network.hop_samples not in (0, grid.shift):
        raise InputError(
            f"Model {network.spec.name!r} advances by {network.hop_samples / grid.rate_hz:g} s. "
            "Set data.shift_s to that."
        )
    if network and network.hop_samples and reset_period(config):
        raise InputError(f"Model {network.spec.name!r} needs detection.reset_windows=0.")
    if task.detects:
        return replace(grid, ictal={"paper": grid.shift + 1, "any": 1}.get(data.ictal_rule, 0))
    return grid.with_clips(data.one_clip)


def _spans(windows: Grid, frame_s: float, standardised: bool) -> Spans:
    """The windows as spans, with the longest frames up to `frame_s` that also divide the shift."""
    rate_hz, span, stride = windows.rate_hz, windows.length, windows.shift
    common, longest = math.gcd(span, stride), max(1, round(frame_s * rate_hz))
    frame = max(size for size in range(1, min(common, longest) + 1) if common % size == 0)
    return Spans(rate_hz, frame, frame, span=span, stride=stride, standardised=standardised)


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
