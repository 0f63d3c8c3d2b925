"""The training loop. Every neural model goes through it."""

import contextlib
import time
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsz import console
from jaxsz.models.architecture import Weights
from jaxsz.runs.termination import deferred_sigterm
from jaxsz.training.checkpoints import Checkpoints
from jaxsz.training.feed import Call, Feed
from jaxsz.training.fits import Fit
from jaxsz.training.mining import Miner
from jaxsz.training.plan import warn_of_repeats
from jaxsz.training.progress import Logs, Progress
from jaxsz.training.stages import Stage
from jaxsz.training.standardising import standardised
from jaxsz.training.update import TrainState
from jaxsz.training.validation import Lookup, Validation


class StageRun:
    """One stage for one stack of folds, given the best weights of the `earlier` stages."""

    def __init__(
        self, stage: Stage, fits: Sequence[Fit], earlier: Mapping[str, Weights], title: str
    ) -> None:
        self._copied = stage.copied(earlier, fits)
        if stage.pretraining:
            fits = [stage.pretraining.fit_of(fit) for fit in fits]
        self._stage, self._fits, self._earlier, self._title = stage, fits, earlier, title
        self.progress = Progress(stage.name, fits, stage.plan)

    def fit(self, folder: Path) -> Weights:
        """Trains, from the checkpoint in `folder` if there is one, and returns the best weights."""
        stage, fits, progress = self._stage, self._fits, self.progress
        program, every_s = stage.program, fits[0].config.train.checkpoint_every_s
        keys = np.stack([fit.key(f"{stage.seed_name}/init") for fit in fits])
        origin = program.placement.stack(keys), self._copied
        with Checkpoints(folder, every_s, self._to_host) as checkpoints:
            if saved := checkpoints.progress():
                progress.restore(saved)
                state, best = program.start.eval_shape(*origin)
                if progress.finished:
                    console.say(f"{self._title}: already done")
                    return program.placement.stack(checkpoints.arrays({"best": best})["best"])
                console.say(f"{self._title}: resuming after update {progress.step}")
                arrays = checkpoints.arrays({"state": state, "best": best})
                state = program.state_to_devices(arrays["state"])
                best = program.placement.stack(arrays["best"])
            else:
                console.say(f"{self._title}: up to {stage.plan.steps} updates")
                state, best = program.start(*origin)
                weights = standardised(program, fits, state.weights, self._copied)
                state = state._replace(weights=weights)
            best = self._train(state, best, checkpoints)
        console.say(f"{self._title}: {progress.summary()}")
        return best

    def _train(self, state: TrainState, best: Weights, checkpoints: Checkpoints) -> Weights:
        stage, program, progress = self._stage, self._stage.program, self.progress
        stopping_rows = [fit.stopping_rows for fit in self._fits]
        started, waited_s = time.monotonic() - progress.seconds, progress.waited_s
        samplers = [fit.sampler(stage.seed_name) for fit in self._fits]
        warn_of_repeats(stage.name, stage.plan, self._fits, samplers)
        encodings, teacher_logits = self._encodings(state.weights), self._teacher_logits()
        feed = Feed(self._fits, program, encodings)
        validation = Validation(self._fits, program, encodings)
        miner = Miner(self._fits, samplers, validation)
        if not progress.best_is_comparable:
            progress.rescore_best(validation.predict(best, stopping_rows))

        def stop_if_terminated(amount: float = 1, note: str | None = None) -> None:
            checkpoints.stop_if({"state": state, "best": best}, progress, sigterm.is_set())

        with (
            contextlib.closing(
                Logs(stage.name, self._fits, progress.step - progress.validation_is_due)
            ) as logs,
            console.progress(self._title, stage.plan.steps, progress.step) as advance,
            contextlib.closing(self._calls(feed, miner, teacher_logits)) as calls,
            deferred_sigterm() as sigterm,
        ):
            while not progress.finished:
                if not progress.validation_is_due:  # A resumed run may owe a validation first.
                    call = next(calls)
                    state, losses = program.updates(state, *call)
                    progress.add_update(program.placement.readable(losses), call.updates)
                    advance(call.updates)
                if progress.validation_is_due:
                    outputs = []
                    if progress.validates:
                        outputs = validation.predict(
                            state.weights, stopping_rows, stop_if_terminated
                        )
                    if miner.is_on and progress.step < stage.plan.steps:
                        # Mine first, so that a run stopped here redoes the whole validation.
                        progress.pools = miner.mine(
                            state.weights, progress.pools, progress.step, stop_if_terminated
                        )
                    improved = program.placement.stack(progress.add_validation(outputs))
                    best = program.keep_best(best, state.weights, improved)
                    logs.write(progress)
                    advance(0, progress.note())
                progress.seconds = time.monotonic() - started
                progress.waited_s = waited_s + feed.waited_s
                if not progress.finished:
                    arrays = {"state": state, "best": best}
                    checkpoints.save_if_due(arrays, progress, sigterm.is_set())
            checkpoints.save({"best": best}, progress.to_dict())
        return best

    def _calls(
        self, feed: Feed, miner: Miner, teacher_logits: Lookup | None
    ) -> Generator[Call, None, None]:
        """The remaining updates. With mining, batches are read only up to the next validation."""
        stage, progress = self._stage, self.progress
        while progress.step < stage.plan.steps:
            start, samplers = progress.step, miner.samplers(progress.pools)
            until = stage.plan.next_validation(start) if miner.is_on else None
            with feed.training_calls(stage, start, teacher_logits, samplers, until) as calls:
                yield from calls

    def _to_host(self, arrays: dict[str, Any]) -> dict[str, Any]:
        program, folds = self._stage.program, len(self._fits)
        stored = {"best": program.placement.to_host(arrays["best"], folds)}
        if "state" in arrays:
            stored["state"] = program.state_to_host(arrays["state"], folds)
        return stored

    def _encodings(self, weights: Weights) -> Lookup | None:
        """A frozen encoder's outputs, if the stage stores them."""
        if not self._stage.program.encoded_inputs:
            return None
        with console.progress(f"{self._title}, frozen encoder", 1) as advance:
            return Validation(self._fits, self._stage.program).stored_encodings(weights, advance)

    def _teacher_logits(self) -> Lookup | None:
        """The outputs of the stage's teacher, if it has one that does not train beside it."""
        teacher = self._stage.teacher
        if teacher is None or self._stage.program.teacher:
            return None
        weights = teacher.weights(self._earlier, self._fits)
        with console.progress(f"{self._title}, teacher", 1) as advance:
            return Validation(self._fits, teacher.program).stored_logits(weights, advance)
