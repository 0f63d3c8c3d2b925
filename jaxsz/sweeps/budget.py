"""The disk that a sweep's unfinished trials will take, worked out before any signal is prepared."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from ml_collections import ConfigDict

from jaxsz.configuration.specs import network_spec
from jaxsz.console import say
from jaxsz.corpora.recording import Corpus
from jaxsz.data.cache import Signals, outline_signals
from jaxsz.disk import Need, check_space
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL
from jaxsz.sweeps.corpora import source_of
from jaxsz.sweeps.folder import SweepFolder
from jaxsz.sweeps.stacks import Stack
from jaxsz.training.budget import output_needs, weight_bytes, working_needs
from jaxsz.training.inputs import cache_folder, folds_of, label_windows, open_data
from jaxsz.training.stages import outline_stages

_Value = TypeVar("_Value")


def check_sweep_space(folder: SweepFolder, stacks: Sequence[Stack]) -> None:
    """Prints the disk that these stacks need, and raises `InputError` if it is not there.

    That is every signal cache still to be built, what each trial leaves behind, and the working
    files of the largest stack. Trials on the built-in corpus, which is small, are left out.
    """
    left = [s for s in stacks if s[0].config.data.root and not all(map(folder.is_finished, s))]
    if len(left) < 2:  # A stack checks its own needs as it starts.
        return
    estimate = _Estimate(folder)
    for stack in sorted(left, key=lambda stack: _windows_key(stack[0].config)):
        with contextlib.suppress(Exception):  # The trial will fail in its turn, and say why.
            estimate.add(stack)
    needs = [replace(need, folder=folder.path) for need in estimate.outputs + estimate.working]
    for line in check_space([*estimate.caches, *needs], "--shard I/N runs a part of the sweep."):
        say(line)


class _Estimate:
    """Adds up the disk that stacks need.

    It keeps one window index at a time, so add stacks with the same windows in a row.
    """

    def __init__(self, folder: SweepFolder) -> None:
        self.caches: list[Need] = []
        self.outputs: list[Need] = []
        self.working: list[Need] = []
        self._folder = folder
        self._known: dict[str, Any] = {}
        self._latest: dict[str, Any] = {}
        self._counted: dict[str, set[str]] = defaultdict(set)

    def add(self, stack: Stack) -> None:
        config = stack[0].config
        networks = self._once(
            functools.partial(_networks, config),
            (config.model, config.features, config.stages, config.train.stages),
            (config.data.montage, config.data.rate_hz, config.data.window_s),
            config.distill.teacher,
        )
        network = networks[-1] if networks else None
        if (key := _windows_key(config)) not in self._latest:
            index = label_windows(config, self._signals(config, network), network)
            self._latest = {key: (index, folds_of(config, index))}
        index, folds = self._latest[key]

        sizes = [weight_bytes([each]) for each in networks]
        checkpoints = self._folder.checkpoints(stack)
        working = working_needs(config, index, [folds] * len(stack), sizes, checkpoints)
        self.working = max(self.working, working, key=lambda needs: sum(n.size for n in needs))
        for trial in stack:
            if not self._folder.is_finished(trial):
                workdir = self._folder.run_folder(trial)
                self.outputs += output_needs(trial.config, index, folds, sum(sizes[-1:]), workdir)

    def _signals(self, config: ConfigDict, network: Architecture | None) -> Signals:
        """The outline of a trial's signals. Counts each recording's cache entry once."""
        data, any_leads = config.data, bool(network and network.any_leads)
        source = source_of(config)
        form = data.montage, data.rate_hz, data.cache, any_leads

        def outline(corpus: Corpus) -> tuple[Signals, Need]:
            return outline_signals(
                corpus, data.montage, data.rate_hz, folder=cache_folder(config), any_leads=any_leads
            )

        def count() -> Signals:
            corpus = self._once(functools.partial(open_data, config), source)
            signals, need = outline(corpus)
            if counted := self._counted[repr((data.root, data.reader, form))]:
                new = tuple(each for each in corpus if each.name not in counted)
                _, need = outline(replace(corpus, recordings=new))
            counted.update(each.name for each in corpus)
            self.caches.append(need)
            return signals

        return self._once(count, source, form)

    def _once(self, make: Callable[[], _Value], *settings: object) -> _Value:
        """The result of `make()`, which is called only once for the same `settings`."""
        if (key := repr(settings)) not in self._known:
            self._known[key] = make()
        return self._known[key]


def _networks(config: ConfigDict) -> list[Architecture]:
    """Each stage's network, built for two classes, since their number hardly affects its size."""
    if config.model.name in CLASSICAL:
        return []
    return [each.architecture for each in outline_stages(config, network_spec(config, 2)).values()]


def _windows_key(config: ConfigDict) -> str:
    """Equal for trials with the same windows and folds of the same size, whatever their seeds."""
    family = "" if config.model.name in CLASSICAL else config.model.name
    return repr((config.task, config.data.to_dict(), config.cv.to_dict(), family))
