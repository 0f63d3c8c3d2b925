"""`train.init_from`: starting a run's stages from the weights of a saved run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jaxsz.console import say, warn
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.models.architecture import Architecture, names_under
from jaxsz.runs.matching import Shapes, differences, layer_of, misfits, with_encoder
from jaxsz.runs.saved_runs import Exposure, SavedRun

KEY = "train.init_from"
_MOST_LISTED = 6


@dataclass(frozen=True)
class Start:
    """Where each weight of one stage comes from."""

    architecture: Architecture
    taken: list[str]
    """The weights that come from the saved run."""
    sources: dict[str, str]
    """The weights that come from earlier stages, each with its stage."""
    fresh: dict[str, str]
    """The weights that are initialised anew, each with why the saved run cannot supply it."""
    frozen: Architecture | None = None
    """With `train.freeze_encoder`: the same network, whose `encoder_parts` are to stay fixed."""


class Transfer:
    """What a run's stages take from the run that `train.init_from` names.

    Each stage takes the saved weights that fit it, except those that `start_from` gives it. A
    stage is left out if it only trains weights for later ones, and the saved run has them all.

    Attributes:
        starts: The stages that run, in order.

    Args:
        networks: Each stage's network, and the earlier stage of each weight that it copies.
        folds: The run's folds. If several runs train together, those of any one.
    """

    def __init__(
        self,
        config: ConfigDict,
        networks: Mapping[str, tuple[Architecture, dict[str, str]]],
        index: WindowIndex,
        folds: Sequence[Fold],
    ) -> None:
        self.saved = SavedRun(config.train.init_from, KEY)
        self._shapes, card = _shapes(self.saved), self.saved.card
        self._exposure = Exposure(self.saved, index, config.cv.split)
        self._per_repeat = sum(fold.repeat == 0 for fold in folds)
        others = card.classes != index.classes, card.types != index.types
        distinct = dict.fromkeys(network for network, _ in networks.values())
        wrong = {network: misfits(network, self._shapes, *others) for network in distinct}
        _check_any_fit(self.saved, wrong)
        self.starts = _starts(networks, wrong, _run_for_themselves(config, networks))
        self._skipped = [name for name in networks if name not in self.starts]
        if config.train.freeze_encoder:
            self.starts = _with_frozen_encoders(self.starts)

    def fold_for(self, fold: Fold) -> int:
        """The saved fold that has seen the fewest of this one's test patients.

        Ties go to the saved fold in the same position as `fold`, or else to the next after it.
        """
        seen, position = self._exposure.seen(fold), fold.repeat * self._per_repeat + fold.number
        return min(range(len(seen)), key=lambda n: (len(seen[n]), (n - position) % len(seen)))

    def weights(self, stage: str, folds: Sequence[Fold]) -> dict[str, np.ndarray]:
        """The weights that a stage takes, stacked by fold."""
        start = self.starts[stage]
        stacked = self.saved.stacked([*map(self.fold_for, folds)], start.taken)
        return {
            name: x.astype(start.architecture.shapes[name].dtype) for name, x in stacked.items()
        }

    def check_unseen(self, folds: Sequence[Fold]) -> None:
        """Raises if a fold would be scored on patients that its starting weights learnt from."""
        if seen := self.record(folds)["seen_test_patients"]:
            run = self.saved.run
            raise InputError(
                f"{KEY}: {run}, or a run that it started from, has learnt from {len(seen)} of the "
                f"patients that this run is scored on: {_listed(seen)}. The scores would be too "
                f"high. {self.saved.remedy_for_leak()} If they are other people with the same "
                "names, rename them."
            )

    def record(self, folds: Sequence[Fold]) -> dict[str, Any]:
        """`init_from` in the results of the run with these folds."""
        card, numbers = self.saved.card, [*map(self.fold_for, folds)]
        seen = [self._exposure.seen(fold)[n] for fold, n in zip(folds, numbers, strict=True)]
        taken = {name for start in self.starts.values() for name in start.taken}
        network = [start.architecture for start in self.starts.values() if start.taken][-1]
        return {
            "run": str(self.saved.run),
            "model": card.spec.name,
            "notice": card.notice,
            "differences": differences(card.spec, network.spec, network.any_leads),
            "stages": [_stage_record(name, start) for name, start in self.starts.items()],
            "skipped_stages": self._skipped,
            "unused": [name for name in self._shapes if name not in taken],
            "seen_test_patients": sorted(set().union(*seen)),
            "folds": [
                {"repeat": f.repeat, "fold": f.number, "source_fold": n, "seen_test_patients": own}
                for f, n, own in zip(folds, numbers, seen, strict=True)
            ],
        }


def check_source(config: ConfigDict, networks: Collection[Architecture]) -> None:
    """Raises, before any data is read, unless `train.init_from` has weights for these networks."""
    saved = SavedRun(config.train.init_from, KEY)
    shapes = _shapes(saved)
    _check_any_fit(saved, {network: misfits(network, shapes) for network in networks})


def announce(record: Mapping[str, Any]) -> None:
    """Says on the console what `Transfer.record` holds."""
    run, numbers = record["run"], [str(fold["source_fold"]) for fold in record["folds"]]
    say(f"Starting from {record['model']} in {run}, with its fold(s) {', '.join(numbers)}.")
    if record["skipped_stages"]:
        say(f"  Its weights take the place of stage(s) {', '.join(record['skipped_stages'])}.")
    for stage in record["stages"]:
        taken, fresh = stage["taken"], stage["not_taken"]
        which = f": {_listed({name.partition('/')[0] for name in taken})}" if taken else ""
        earlier = len(stage["from_earlier_stages"])
        say(
            f"  Stage {stage['name']} takes {len(taken)} of its {stage['arrays']} weight arrays"
            f"{which}.{f' Earlier stages give {earlier}.' if earlier else ''}"
            f"{' The encoder is frozen.' if stage['frozen'] else ''}"
        )
        if taken and fresh:
            # The reason of each layer's kernel, where it has one, says the most.
            reasons = {layer_of(n): fresh[n] for n in sorted(fresh, key=lambda n: "kernel" in n)}
            say(f"    Not taken: {_listed([f'{k} ({why})' for k, why in reasons.items()], '; ')}.")
    if record["unused"]:
        say(f"  Unused there: {_listed(set(map(layer_of, record['unused'])))}.")
    if record["notice"]:
        warn(record["notice"])
    if record["differences"]:
        warn(
            f"{run} was trained with {' and '.join(record['differences'])}, unlike this run. A "
            "weight can have the same shape in both and another meaning."
        )


def _shapes(saved: SavedRun) -> Shapes:
    return {name: array.shape for name, array in saved.arrays(0).items()}


def _check_any_fit(saved: SavedRun, wrong: Mapping[Architecture, Mapping[str, str]]) -> None:
    if any(set(network.parameter_names) - names.keys() for network, names in wrong.items()):
        return
    *_, network = wrong
    name = network.parameter_names[0]
    settings = differences(saved.card.spec, network.spec, network.any_leads)
    if saved.card.spec.name != network.spec.name:
        settings = [f"the config of {saved.card.spec.name!r}"]
    raise InputError(
        f"{KEY}: no weight of {saved.card.spec.name!r} in {saved.run} fits "
        f"{network.spec.name!r} here, such as {name} ({wrong[network][name]}). Name another run"
        f"{', or use ' + ' and '.join(settings) if settings else ''}."
    )


def _run_for_themselves(
    config: ConfigDict, networks: Mapping[str, tuple[Architecture, dict[str, str]]]
) -> set[str]:
    """The stages that do more than hand their weights on: they teach, are compared, or are last."""
    handing_on = {stage for _, sources in networks.values() for stage in sources.values()}
    teachers = {config.stages[name].teacher for name in networks}
    return {
        name
        for name, (network, _) in networks.items()
        if name not in handing_on or config.stages[name].compare or network.spec.name in teachers
    }


def _starts(
    networks: Mapping[str, tuple[Architecture, dict[str, str]]],
    wrong: Mapping[Architecture, Mapping[str, str]],
    needed: set[str],
) -> dict[str, Start]:
    """The `needed` stages, and the earlier ones that train weights which the saved run lacks."""
    starts = {}
    for stage, (network, sources) in reversed(list(networks.items())):
        if stage not in needed:
            continue
        needed = needed | {source for name, source in sources.items() if name in wrong[network]}
        sources = {name: source for name, source in sources.items() if source in needed}
        fresh = {name: why for name, why in wrong[network].items() if name not in sources}
        taken = [name for name in network.shapes if name not in sources and name not in fresh]
        starts[stage] = Start(network, taken, sources, fresh)
    return dict(reversed(starts.items()))


def _with_frozen_encoders(starts: Mapping[str, Start]) -> dict[str, Start]:
    """Freezes each encoder that has no fresh weight. Raises if the last stage's encoder has one."""
    result = {}
    for stage, start in starts.items():
        if not (start.taken or start.sources):
            result[stage], fresh = start, list(start.fresh)
            continue
        network = with_encoder(start.architecture, start.fresh)
        fresh = names_under(start.fresh, network.encoder_parts)
        result[stage] = start if fresh else replace(start, frozen=network)
    if fresh:
        raise InputError(
            f"train.freeze_encoder would keep {len(fresh)} untrained weight array(s) fixed, such "
            f"as {fresh[0]} ({start.fresh[fresh[0]]}). Use the settings of the run in {KEY}, or "
            "set train.freeze_encoder=false."
        )
    return result


def _stage_record(name: str, start: Start) -> dict[str, Any]:
    return {
        "name": name,
        "network": start.architecture.spec.name,
        "arrays": len(start.architecture.shapes),
        "frozen": bool(start.frozen),
        "taken": start.taken,
        "from_earlier_stages": list(start.sources),
        "not_taken": start.fresh,
    }


def _listed(names: Collection[str], separator: str = ", ") -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return separator.join(sorted(names)[:_MOST_LISTED]) + more
