"""The GPU cases, in parts that are each sized for a card of 80 GB."""

from typing import NamedTuple

from gpu.sides import Side

CEILINGS = Side("peers.ceilings")
_LAYOUTS = ("contiguous_format", "channels_last")
_OF_DENSENET = (
    "batch.moments",
    "dense_block.grow",
    "pooling.average_pool",
    "pooling.mix_and_halve",
)


class Case(NamedTuple):
    """Our side, and the sides whose fastest form it is timed against."""

    ours: Side
    rivals: tuple[Side, ...] = ()
    target: str = ""
    precision: str = ""
    """Of the matrix rate that sets the floor. Without it, the case has no floor."""
    rival_units: int = 1
    """How many times a rival must do its work to match ours: once for each stacked fold."""
    length: float = 1
    """Of a turn, in units of `--seconds`."""
    once: bool = False


def parts(siena: str | None) -> dict[str, dict[str, Case]]:
    """Each part's cases by name. `siena` is the folder of the Siena excerpts."""
    five_minutes = [f"stages.{name}.patience=0" for name in ("cnn", "rnn", "head", "finetune")]
    light = ("cnn2d_lstm", 1), ("hybrid", 5), ("dcrnn", 1)
    return {
        "small": {
            "cnn2d_lstm": _update("cnn2d_lstm", 2),
            "cnn2d_lstm_5": _update("cnn2d_lstm", 3, folds=5),
            "hybrid": _update("hybrid", 1.5),
            "hybrid_5": _update("hybrid", 3, folds=5),
            "dcrnn": _update("dcrnn", 1.5),
        },
        "scoring": {
            "hour": _scoring("hour", "cnn2d_lstm", 2),
            "window_cnn2d_lstm": _scoring("window", "cnn2d_lstm", 1),
            "window_hybrid": _scoring("window", "hybrid", 1),
            "dispatch": Case(
                Side("ours.dispatch", ("cnn2d_lstm",)), (Side("peers.dispatch", ("cnn2d_lstm",)),)
            ),
            "starter_on_host": _without(Side("ours.starter"), "the host"),
            "hoisting_hour": _without(Side("ours.hour", ("cnn2d_lstm",)), "hoisting"),
            "hoisting_window": _without(Side("ours.window", ("hybrid",)), "hoisting"),
        },
        "large": {
            "densenet121": _update("densenet121", 1.3),
            "densenet121_bf16": _update("densenet121", 1.1, "bfloat16"),
            "seizure_transformer": _update("seizure_transformer", 1.5),
        },
        "ensemble": {"seizurenet": _update("seizurenet", 1.5)},
        "settings": {
            "waiting_cnn2d_lstm": _waiting("cnn2d_lstm"),
            "waiting_hybrid": _waiting("hybrid"),
            "allocator_feed": _without(_waiting("cnn2d_lstm").ours, "the allocator"),
            **{f"repeatable_{name}": _repeatable(name, folds) for name, folds in light},
            **{f"graphs_{name}": _without(_ours(name, n), "CUDA graphs") for name, n in light},
            **{
                f"stack_{name}_{folds}": Case(_ours(name, folds), (_ours(name),), rival_units=folds)
                for name, folds in (("cnn2d_lstm", 10), ("hybrid", 20), ("dcrnn", 5))
            },
        },
        "forms": _gains(
            {
                "convolution_1d.convolve": _ours("cnn2d_lstm", 5),
                "convolution_1d.convolve_depthwise": _ours("mobilenet_lstm"),
                "convolution_2d.convolve": _ours("resnet50"),
                "convolution_2d.convolve_unpadded": _ours("hybrid", 5),
                "convlstm.five_taps": _ours("hybrid", 5),
                "normalisation.batch_normalise": _ours("cnn2d_lstm", 5),
                "pooling.max_pool": _ours("resnet50"),
                "pooling_1d.max_of_runs": _ours("cnn2d_lstm", 5),
                "products.xla_convolution": _ours("cnn2d_lstm", 5),
                "recurrence.scan": _ours("dcrnn"),
            }
        ),
        "dense_forms": {
            **_gains(dict.fromkeys(_OF_DENSENET, _ours("densenet121"))),
            "repeatable_densenet121": _repeatable("densenet121"),
        },
        "transformer_forms": _gains(
            {
                "attention.attend": _ours("transformer_without_dropout", precision="bfloat16"),
                "stock_convolution.convolve": _ours("seizure_transformer"),
            }
        ),
        "ensemble_forms": _gains({"dense_block.grow_together": _ours("seizurenet_stacked")}),
        "commands": {
            "readme": Case(
                Side("commands.readme"),
                (Side("commands.readme", (False,), "the allocator"),),
                "target 45 s",
                once=True,
            ),
            "siena": Case(Side("commands.siena", (siena,)), target="target 40 s", once=True),
            "siena_long": Case(
                Side("commands.siena", (siena, *five_minutes)), target="target 85% busy", once=True
            ),
        },
    }


def _gains(sides: dict[str, Side]) -> dict[str, Case]:
    """Each GPU form, by its name in `hardware.pairs`, in an update that it is meant for."""
    return {form: _without(side, form, "target 1.15") for form, side in sides.items()}


def _ours(name: str, folds: int = 1, **train: object) -> Side:
    return Side("ours.update", (name, folds, *((f"train.{k}", v) for k, v in train.items())))


def _repeatable(name: str, folds: int = 1) -> Case:
    return Case(_ours(name, folds, repeatable=True), (_ours(name, folds),), "target 0.91")


def _update(name: str, target: float, precision: str = "default", folds: int = 1) -> Case:
    peers = tuple(Side("peers.update", (name, precision, layout)) for layout in _LAYOUTS)
    return Case(
        _ours(name, folds, precision=precision), peers, f"target {target}", precision, folds
    )


def _scoring(work: str, name: str, target: float) -> Case:
    peers = tuple(Side(f"peers.{work}", (name, layout)) for layout in _LAYOUTS)
    return Case(Side(f"ours.{work}", (name,)), peers, f"target {target}", "float32")


def _without(side: Side, switch: str, target: str = "") -> Case:
    return Case(side, (side._replace(without=switch),), target)


def _waiting(name: str) -> Case:
    streamed = _ours(name, 5, device_data_gb=0)
    return Case(streamed, (_ours(name, 5),), "target 5% waiting", length=4)
