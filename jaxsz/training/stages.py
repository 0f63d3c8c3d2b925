"""A config's stages, made ready to run: their networks, programs and plans."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from jaxsz.configuration.schema import pretraining_stages
from jaxsz.data.splits import Fold
from jaxsz.data.windows import WindowIndex
from jaxsz.errors import InputError
from jaxsz.inference.card import FoldCard
from jaxsz.kernels.mesh import stack_size
from jaxsz.models.architecture import Architecture, Weights, names_under
from jaxsz.models.network import NetworkSpec
from jaxsz.models.registry import pretext_of
from jaxsz.runs.saved_runs import SavedRun
from jaxsz.runs.teachers import SavedTeacher
from jaxsz.runs.transfer import Transfer
from jaxsz.tasks import PRETRAINING, TASKS
from jaxsz.tasks.losses import Distillation
from jaxsz.training.fits import Fit
from jaxsz.training.own_parts import own_schedule
from jaxsz.training.plan import Plan, epoch_of
from jaxsz.training.pretraining import PretrainingData
from jaxsz.training.step import Program, encoding_outline
from jaxsz.training.update import Controls, of_teacher
from jaxsz.user_code import is_import_path


@dataclass(frozen=True)
class Teacher:
    """A stage's teacher, and where its weights come from: an earlier stage, a run, or neither."""

    program: Program
    stage: str | None = None
    saved: SavedTeacher | None = None

    def weights(self, earlier: Mapping[str, Weights], fits: Sequence[Fit]) -> Weights:
        """Stacked by fold. Empty for a teacher that starts afresh beside its student."""
        if self.saved:
            return self.program.placement.stack(self.saved.weights([x.fold for x in fits]))
        return earlier[self.stage] if self.stage else {}


@dataclass(frozen=True)
class Stage:
    """One stage. Its program is compiled once, and serves every stack of folds."""

    name: str
    settings: ConfigDict
    program: Program
    plan: Plan
    sources: Mapping[str, str]
    """The earlier stage that each copied weight comes from."""
    teacher: Teacher | None
    transfer: Transfer | None = None
    """What this stage and the others take from `train.init_from`."""
    pretraining: PretrainingData | None = None
    """The unlabelled windows that the stage trains on, if it pre-trains for later stages."""

    @property
    def seed_name(self) -> str:
        """The name that the stage's seeds are derived from.

        Stages with the same network and `start_from` share it, so they get the same initial
        weights and batches, and can be compared.
        """
        return "+".join([self.program.architecture.spec.name, *self.settings.start_from])

    def copied(self, earlier: Mapping[str, Weights], fits: Sequence[Fit]) -> Weights:
        """The weights that this stage starts with: a saved run's, and earlier stages' best."""
        weights = {name: earlier[stage][name] for name, stage in self.sources.items()}
        if self.transfer:
            taken = self.transfer.weights(self.name, [fit.fold for fit in fits])
            weights |= self.program.placement.stack(taken)
        if self.teacher and self.program.teacher:
            weights |= of_teacher(self.teacher.weights(earlier, fits))
        return weights

    def saved_folds(self, fold: Fold) -> list[tuple[SavedRun, int]]:
        """The folds of saved runs that `fold` starts from or is taught by."""
        sources = self.transfer, self.teacher.saved if self.teacher else None
        return [(source.saved, source.fold_for(fold)) for source in sources if source]

    def controls(self, fits: Sequence[Fit]) -> Controls:
        """The first update's `Controls`, for a stack. Later ones change the step and the rate."""
        keys: Any = np.stack([fit.key(f"{self.seed_name}/dropout") for fit in fits])
        step: Any = np.zeros(len(fits), np.int32)
        rate: Any = self.learning_rates(fits)([0])[:, 0]
        clip_norm, l2 = _setting(fits, "optimizer.clip_norm"), _setting(fits, "optimizer.l2")
        mix = Distillation(*(_setting(fits, f"distill.{name}") for name in Distillation._fields))
        return Controls(keys, step, step, rate, clip_norm, l2, mix)

    def learning_rates(
        self, fits: Sequence[Fit]
    ) -> Callable[[Sequence[int]], Float[np.ndarray, "folds steps"]]:
        """Each fold's rate at given steps."""
        rate = _setting(fits, "optimizer.learning_rate")
        rate *= _setting(fits, f"stages.{self.name}.learning_rate_scale")
        if is_import_path(self.plan.schedule):
            table = np.stack(
                [own_schedule(fits[0].config, x, self.plan.steps) for x in rate.tolist()]
            )
            return lambda steps: table.take(steps, axis=1, mode="clip")
        return lambda steps: np.outer(rate, np.array([*map(self.plan.rate_factor, steps)], "f"))


def _setting(fits: Sequence[Fit], key: str) -> Any:
    return np.array([fit.config[key] for fit in fits], np.float32)


class StageNetwork(NamedTuple):
    """A stage's network, and the earlier stage that each of its copied weights comes from."""

    architecture: Architecture
    sources: dict[str, str]


def other_network(spec: NetworkSpec, name: str) -> Architecture:
    """The network `name`, for the same windows and classes.

    The `model.*` keys are the arguments of `model.name`, so another class of the user's keeps its
    own defaults.
    """
    options = {} if is_import_path(name) and name != spec.name else spec.options
    return Architecture(dataclasses.replace(spec, name=name, options=options))


def outline_stages(config: ConfigDict, spec: NetworkSpec) -> dict[str, StageNetwork]:
    """Checks that the stages' networks can be built, and that their weights fit together."""
    networks: dict[str, StageNetwork] = {}
    network = functools.cache(functools.partial(other_network, spec))
    for name, trained in _networks(config, spec).items():
        sources = _sources(name, config.stages[name].start_from, network(trained), networks)
        networks[name] = StageNetwork(network(trained), sources)
    return networks


def build_stages(
    config: ConfigDict,
    spec: NetworkSpec,
    index: WindowIndex,
    folds: Sequence[Fold],
    runs: int = 1,
) -> list[Stage]:
    """The stages that run, in order. `runs` is the number of runs that train together."""
    stacked = runs * stack_size(len(folds), config.train.folds_at_once)
    program_of = functools.partial(Program, config=config, folds=stacked)
    networks, saved = outline_stages(config, spec), None
    transfer = Transfer(config, networks, index, folds) if config.train.init_from else None
    if transfer:
        networks = {k: StageNetwork(x.architecture, x.sources) for k, x in transfer.starts.items()}
    names = list(networks)
    if config.distill.teacher:
        named = [config.stages[name].teacher for name in names]
        saved = SavedTeacher(Path(config.distill.teacher), index, config.cv.split, folds, named)
    pretraining = _pretraining(config, index, folds, [x.architecture for x in networks.values()])
    epoch = functools.cache(functools.partial(epoch_of, config, index, folds))
    stages: dict[str, Stage] = {}
    for name, (architecture, sources) in networks.items():
        settings = config.stages[name]
        unlabelled = pretraining if architecture.is_pretext else None
        plan = Plan.of(config, settings, *epoch(unlabelled))
        if is_import_path(plan.schedule):  # A fault in it should show before any stage trains.
            own_schedule(config, config.optimizer.learning_rate, plan.steps)
        teacher = None
        if settings.teacher:
            teacher = _teacher(config, settings.teacher, architecture, stages, saved, program_of)
        joint = teacher.program.architecture if teacher and config.distill.alpha else None
        # Only the training and validation windows' encodings are stored.
        storable = settings.freeze and name != names[-1] and not (settings.compare or joint)
        frozen = transfer.starts[name].frozen if transfer else None
        program = program_of(
            frozen or architecture,
            freeze=settings.freeze or bool(frozen),
            encoded_inputs=storable and _worth_storing(config, architecture, plan, folds),
            teacher=joint,
        )
        stages[name] = Stage(name, settings, program, plan, sources, teacher, transfer, unlabelled)
    return list(stages.values())


def pretraining_data(stages: Sequence[Stage]) -> PretrainingData | None:
    """The unlabelled windows of the stages that pre-train for later ones, if there are any."""
    return next((stage.pretraining for stage in stages if stage.pretraining), None)


def inherited_cards(stages: Sequence[Stage], fit: Fit) -> tuple[FoldCard, ...]:
    """What `fit` learns from beyond its fold: by saved weights, a saved teacher or pre-training."""
    saved = [run.card.folds[n] for stage in stages for run, n in stage.saved_folds(fit.fold)]
    return (*saved, data.card_of(fit)) if (data := pretraining_data(stages)) else tuple(saved)


def saved_digests(stages: Sequence[Stage], folds: Sequence[Fold]) -> dict[str, str]:
    """A digest of the weights that the folds take from each saved run, by the key that names it."""
    digests = {}
    for stage in stages:
        for pairs in zip(*map(stage.saved_folds, folds), strict=True):
            saved = pairs[0][0]
            digests[saved.key] = saved.digest([number for _, number in pairs])
    return digests


def outline_programs(
    config: ConfigDict,
    spec: NetworkSpec,
    folds: int = 1,
    devices: Sequence[jax.Device] | None = None,
) -> dict[str, Program]:
    """Each stage's program, without data. It reads raw windows, and includes a joint teacher."""
    network = functools.partial(other_network, spec)
    return {
        name: Program(
            outline.architecture,
            config,
            freeze=stage.freeze,
            teacher=network(stage.teacher) if stage.teacher and config.distill.alpha else None,
            folds=folds,
            devices=devices,
        )
        for name, outline in outline_stages(config, spec).items()
        for stage in [config.stages[name]]
    }


def _networks(config: ConfigDict, spec: NetworkSpec) -> dict[str, str]:
    """The stages that run, and what each trains. A saved teacher replaces its own stages."""
    names = list(config.train.stages)
    network_of = {name: config.stages[name].network or spec.name for name in names}
    if not names or network_of[names[-1]] != spec.name:
        raise InputError(
            f"The last of train.stages {names} must train model.name, {spec.name!r}. "
            "Use the config file of that model."
        )
    network_of |= {name: pretext_of(network_of[name]) for name in pretraining_stages(config)}
    teachers = {config.stages[name].teacher for name in names} - {spec.name}
    replaced = teachers if config.distill.teacher else set()
    kept: set[str] = set()
    for name in reversed(names):
        if name in kept or network_of[name] not in replaced:
            kept |= {name, *(entry.partition(".")[0] for entry in config.stages[name].start_from)}
    return {name: network for name, network in network_of.items() if name in kept}


def _teacher(
    config: ConfigDict,
    network: str,
    student: Architecture,
    earlier: Mapping[str, Stage],
    saved: SavedTeacher | None,
    program_of: Callable[[Architecture], Program],
) -> Teacher:
    trained = [s for s in earlier.values() if s.program.architecture.spec.name == network]
    if saved:
        teacher = Teacher(program_of(saved.architecture), saved=saved)
    elif trained:
        program = trained[-1].program
        if program.encoded_inputs:
            program = program_of(program.architecture)
        teacher = Teacher(program, stage=trained[-1].name)
    elif config.distill.alpha:
        architecture = other_network(student.spec, network)
        teacher = Teacher(program_of(architecture))
    else:
        raise InputError(
            f"No stage trains the teacher, {network!r}. Add one to train.stages, name a saved run "
            "in distill.teacher, or train it jointly with distill.alpha above 0."
        )
    if teacher.program.architecture.input_shape != student.input_shape:
        raise InputError("Teacher and student read different samples. Give both one extractor.")
    shifts = teacher.program.architecture.training_shifts
    if config.distill.alpha and student.training_shifts not in ((), shifts):
        raise InputError(
            f"{network!r} cannot learn from the windows of {student.spec.name!r}'s members. "
            "Set distill.alpha=0, or model.sampling=false."
        )
    return teacher


def _pretraining(
    config: ConfigDict, index: WindowIndex, folds: Sequence[Fold], networks: Sequence[Architecture]
) -> PretrainingData | None:
    """The unlabelled windows for the stages that pre-train.

    None if no stage does. None also if all do, because `index` is then unlabelled already.
    """
    pretexts = {network.input_shape: network for network in networks if network.is_pretext}
    if len(pretexts) > 1:
        raise InputError("The stages that pre-train read different samples. Train them apart.")
    if not pretexts or TASKS[index.task] is PRETRAINING:
        return None
    data = PretrainingData(config, index.signals, *pretexts.values())
    for fold in folds:  # A fold with nothing to pre-train on should show before any trains.
        data.fit_of(Fit(index, fold, config, None))
    return data


def _worth_storing(
    config: ConfigDict, architecture: Architecture, plan: Plan, folds: Sequence[Fold]
) -> bool:
    """Whether a frozen encoder's outputs fit in memory, and would be used more than once."""
    if any(config.augment.values()):
        return False
    encoded = encoding_outline(architecture)
    rows = max(len(fold.train) + len(fold.validation) for fold in folds)
    stacked = min(len(folds), config.train.folds_at_once)
    size_gb = stacked * rows * encoded.size * encoded.dtype.itemsize / 1e9
    validations = math.ceil(plan.steps / plan.validate_every)
    uses = plan.steps * plan.batch_size + validations * max(len(f.validation) for f in folds)
    return size_gb <= config.train.frozen_cache_gb and uses > rows


def _sources(
    stage: str,
    start_from: Sequence[str],
    architecture: Architecture,
    earlier: Mapping[str, StageNetwork],
) -> dict[str, str]:
    """The earlier stage that each weight is copied from, as the entries of `start_from` say."""
    sources = {}
    for entry in start_from:
        source, _, part = entry.partition(".")
        offered = earlier[source].architecture.shapes
        names = names_under(offered, [part]) if part else list(offered)
        if earlier[source].architecture.is_pretext:  # It may have layers that only its task needs.
            names = [name for name in names if name in architecture.shapes]
        if not names or any(architecture.shapes.get(name) != offered[name] for name in names):
            raise InputError(
                f"stages.{stage}.start_from has {entry!r}, but that stage's network and "
                f"{architecture.spec.name!r} do not have those weights in common. Name a part that "
                "both have, or use the config file of that model."
            )
        sources.update(dict.fromkeys(names, source))
    return sources
