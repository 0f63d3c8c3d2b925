"""What a run would compute, in parts, from the trainer's own functions and without compiling.

Two configs with equal parts would give the same results. The parts come cheapest first.
"""

import dataclasses
import hashlib
import re
import tempfile
from functools import cached_property
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from flax import nnx

from jaxsz.configuration.overrides import flatten
from jaxsz.configuration.specs import network_spec, reset_period, windowing_of
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.products import matmul
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL, check_classical
from jaxsz.models.classical.features import feature_rows
from jaxsz.models.network import Network
from jaxsz.models.registry import NETWORKS, Registered
from jaxsz.signals.montage import montage_leads
from jaxsz.storage import to_json
from jaxsz.training import classical, embedding, results, stages
from jaxsz.training.fits import Fit, FoldOutcome
from jaxsz.training.inputs import build_index, folds_of, open_data
from jaxsz.training.mining import Miner
from jaxsz.training.progress import Progress
from jaxsz.training.step import Program

PARTS = "grid windows folds stages batches estimator networks updates results"
# The parts that are slow to find are kept, by the sections of the config that they can depend on.
# A section that is missing from such a list makes its keys look idle, which fails the test.
_KNOWN = {}


def remembered(what, compute):
    if (key := repr(what)) not in _KNOWN:
        _KNOWN[key] = compute()
    return _KNOWN[key]


def digest(*values):
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(values):
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        found.update(np.asarray(leaf).tobytes() if is_array else repr(leaf).encode())
    return found.hexdigest()


def traced(function, *arguments):
    """A digest of the function's operations and constants."""
    return _described(jax.make_jaxpr(function)(*arguments))


def _described(value):
    """Printing a jaxpr would take longer than tracing it, and leave out its constants."""
    if isinstance(value, list | tuple):
        return [_described(each) for each in value]
    if hasattr(value, "eqns"):
        operations = [
            (each.primitive.name, _described([*each.invars, *each.params.values()]))
            for each in value.eqns
        ]
        return digest(repr(operations), getattr(value, "consts", ()))
    if hasattr(value, "aval"):
        return value.aval.shape, value.aval.dtype.name, repr(getattr(value, "val", None))
    return None if callable(value) else re.sub(r"0x[0-9a-f]+", "", repr(value))


class Dense(Network):
    """Stands in for any network in the train step, which is then quick to trace."""

    encoder_parts = ("inner",)

    def __init__(self, spec, rngs):
        self.scores_samples = spec.options["scores_samples"]
        self.inner = nnx.Linear(spec.lead_count, spec.classes + spec.types, rngs=rngs)

    def features(self, windows, rngs):
        return windows.mT if self.scores_samples else windows.mean(-1)

    def encode(self, features, rngs):
        return matmul(features, self.inner.kernel[...])

    def classify(self, encoded, carry, rngs):
        return encoded, carry


def architecture_of(spec):
    return remembered(("architecture", spec), lambda: Architecture(spec))


class Fingerprint:
    def __init__(self, config):
        self.config, self._flat = config, flatten(config)
        self.is_classical = config.model.name in CLASSICAL

    def settings(self, *sections):
        return {key: value for key, value in self._flat.items() if key.startswith(sections)}

    @cached_property
    def outlines(self):
        """The network of each stage that runs."""
        spec = network_spec(self.config, 2)
        if self.is_classical:
            return check_classical(spec) or {}
        found = stages.outline_stages(self.config, spec)
        return {name: each.architecture for name, each in found.items()}

    @cached_property
    def corpus(self):
        data = self.config.data.to_dict()
        reading = [value for key, value in data.items() if isinstance(value, str | tuple)]
        return remembered(("corpus", reading), lambda: open_data(self.config))

    @cached_property
    def index(self):
        network = [None, *self.outlines.values()][-1]
        traits = network and {k: v for k, v in vars(network).items() if isinstance(v, int)}
        traits = traits and traits | {"parameter_count": 0}
        settings = self.settings("task", "data.", "detection.frame_s", "detection.reset_windows")
        return remembered(
            ("index", traits, settings), lambda: build_index(self.config, self.corpus, network)
        )

    @cached_property
    def fits(self):
        what = "folds", self.windows, self.settings("cv.", "seed")
        folds = remembered(what, lambda: folds_of(self.config, self.index))
        return [Fit.of(self.index, fold, self.config, None) for fold in folds]

    @cached_property
    def spec(self):
        return network_spec(self.config, len(self.index.classes), len(self.index.types))

    @cached_property
    def built(self):
        if self.is_classical:
            return []
        folds = [fit.fold for fit in self.fits]
        return stages.build_stages(self.config, self.spec, self.index, folds)

    @cached_property
    def grid(self):
        grid = windowing_of(self.config)
        return grid.rate_hz, grid.length, grid.shift, montage_leads(self.config.data.montage)

    @cached_property
    def windows(self):
        index = self.index
        columns = index.recording, index.position, index.label, index.type_label
        return digest(repr(index.grid), index.signals.leads, index.classes, index.types, columns)

    @cached_property
    def folds(self):
        return digest([(x.fold.train, x.fold.validation, x.fold.test) for x in self.fits])

    @cached_property
    def stages(self):
        """What each stage trains and copies, for how long and how fast, and what is scored."""
        found = []
        for stage in self.built:
            plan, teacher = stage.plan, stage.teacher
            rates = stage.learning_rates(self.fits[:1])(
                np.linspace(0, plan.steps - 1, 9, dtype=int)
            )
            found += [stage.name, stage.program.architecture.spec.name, stage.sources, plan, rates]
            found += [teacher and (teacher.stage, teacher.program.architecture.spec.name)]
            found += [stage.settings.compare if stage is not self.built[-1] else None]
        return digest(found)

    @cached_property
    def batches(self):
        """The windows that are trained, mined and validated on, and what a validation concludes."""
        if self.is_classical:
            return None
        fit, last = self.fits[0], self.built[-1]
        sampler, rows = fit.sampler("any"), fit.stopping_rows
        found = [[sampler.draw(step) for step in range(3)], fit.class_weights.round(6), rows]
        found += [stage.program.architecture.training_shifts for stage in self.built]
        if last.program.architecture.carry_size:
            found.append(reset_period(self.config))

        def predict(weights, rows, *_):
            return [np.log(self._probabilities(own)) for own in rows]

        if (miner := Miner([fit], [sampler], mock.Mock(predict=predict))).is_on:
            pools = miner.mine({}, [[]], 1)
            found += [pools, miner.samplers(pools)[0].draw(0)]
        progress = Progress("any", [fit], last.plan)
        if len(rows) and not last.pretraining:
            progress.step = 1
            progress.add_validation(predict({}, [rows]))
        with mock.patch.object(embedding, "Validation") as feed:
            feed.return_value.apply = lambda _, __, rows: [np.zeros((len(x), 1)) for x in rows]
            if not last.program.architecture.is_pretext:  # As in the trainer.
                embedding.embed(last.program, [fit], {})
        return digest(found, progress.folds[0].best_merit, feed.called)

    @cached_property
    def estimator(self):
        """A classical model's answers, after fitting it to made-up features."""
        if not self.is_classical:
            return None
        fit, rng = self.fits[0], np.random.default_rng(0)
        window = rng.normal(size=(1, self.spec.lead_count, self.spec.window_samples))
        features = feature_rows(self.spec, window.astype(np.float32))
        matrix = rng.normal(size=(len(self.index), 6)).astype(np.float32)
        with mock.patch("jaxsz.inference.classical.feature_count", return_value=6):
            weights = classical._fit(self.spec, fit, matrix, "")
            return digest(
                features, classical._score(self.spec, fit, matrix, weights, "").validation
            )

    @cached_property
    def networks(self):
        """The shapes of each network's weights, and its operations in training."""
        found = [stage.program.architecture for stage in self.built]
        found += [stage.teacher.program.architecture for stage in self.built if stage.teacher]
        return _Lazily(found)

    @cached_property
    def updates(self):
        """Each stage's train step around a small network, with its numbers written in."""
        sections = "augment.", "loss.", "optimizer.", "distill.", "train.precision", "task"
        common = self.settings(*sections, "train.batch_size", "detection.frame_s")
        del common["optimizer.learning_rate"], common["optimizer.schedule"]
        found = []
        for stage in self.built:
            network = stage.program.architecture
            options = {"scores_samples": network.scores_samples}
            spec = dataclasses.replace(self.spec, name="dense", features={}, options=options)
            what = "update", common, spec, stage.settings.freeze, bool(stage.teacher)
            what += (network.is_pretext and network.spec,)
            found.append(remembered(what, lambda s=stage, spec=spec: self._update(s, spec)))
        return found

    @cached_property
    def results(self):
        """The scores and the model's card, from made-up probabilities."""
        if self.index.task == "pretrain":
            return None
        sections = "detection.", "report.metrics", "train.calibrate", "train.balance", "task"
        sections += ("data.labels",)
        what = "results", self.windows, self.folds, self.settings(*sections), self.is_classical
        return remembered(what, self._results)

    def _update(self, stage, spec):
        with mock.patch.dict(NETWORKS, dense=Registered(Dense, "", 2)):
            network = architecture_of(spec)
        if stage.program.architecture.is_pretext:  # It has a loss of its own.
            network = stage.program.architecture
        teacher = network if stage.program.teacher else None
        program = Program(network, self.config, freeze=stage.settings.freeze, teacher=teacher)
        state, chunk, *_ = program.outline(1)
        state, chunk = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (state, chunk)
        )
        batch = jax.eval_shape(program.batch_at, chunk, 0)._replace(types=None)
        if stage.teacher and not teacher:
            logits = jax.ShapeDtypeStruct((len(batch.labels), spec.classes), np.float32)
            batch = batch._replace(teacher_logits=logits)
        controls = jax.tree.map(lambda x: x[0], stage.controls(self.fits[:1]))
        controls = controls._replace(key=np.zeros(2, np.uint32), learning_rate=np.float32(1))
        # A pretext's stock layers follow `train.precision` only on accelerators.
        with targeting("cuda" if network.is_pretext else "cpu"):
            return traced(lambda *arguments: program._update(*arguments, controls), state, batch)

    def _probabilities(self, rows):
        """Right more often than not, in runs of a few windows."""
        classes, types = len(self.index.classes), len(self.index.types)
        noise = np.sin(rows[:, None] * (0.4 + np.arange(classes + types)))
        odds = np.exp(2 * noise + np.eye(classes + types)[self.index.label[rows]])
        parts = np.split(odds, [classes], axis=1)
        return np.hstack([x / x.sum(1, keepdims=True) for x in parts]).astype(np.float32)

    def _results(self):
        outcomes = [
            FoldOutcome({}, *map(self._probabilities, (x.fold.validation, x.fold.test)), stages=[])
            for x in self.fits
        ]
        writers = dict.fromkeys(["finish", "write_predictions", "save_model"], mock.DEFAULT)
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.multiple(results, **writers) as written,
        ):
            results.write_results(Path(folder), self.corpus, self.spec, 0, self.fits, outcomes)
        card, report = (written[name].call_args[0][1] for name in ("save_model", "finish"))
        return to_json(
            report | {"config": None, "model": None}
        ), card.rule if card.task == "detection" else None


class _Lazily:
    """Networks that are traced only if their specs differ and their weights' shapes do not."""

    def __init__(self, networks):
        self.networks = networks

    def __eq__(self, other):
        return len(self.networks) == len(other.networks) and all(
            a.spec == b.spec or (a.shapes == b.shapes and _forward(a) == _forward(b))
            for a, b in zip(self.networks, other.networks, strict=True)
        )


def _forward(network):
    def forward(weights, windows, key):
        bound, rngs = network.bind(weights), nnx.Rngs(key)
        if network.is_pretext:
            return bound.errors(bound.features(windows, rngs), rngs)
        return bound(windows, rngs=rngs)

    windows = jax.ShapeDtypeStruct((2, *network.input_shape), np.float32)
    arguments = network.shapes, windows, jax.eval_shape(jax.random.key, 0)
    return remembered(("forward", network.spec), lambda: traced(forward, *arguments))


def difference(one, other):
    """The first part in which two fingerprints differ, or None."""
    return next(
        (part for part in PARTS.split() if getattr(one, part) != getattr(other, part)), None
    )
