"""Compiling all of a run's programs before it trains, several at a time.

A GPU's compiler takes far longer than a small network's training, and uses one core for each
program. JAX keeps what is compiled here, and the loop's calls find it.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxsz import console
from jaxsz.data.cache import usable_cores
from jaxsz.models.architecture import Weights
from jaxsz.training.feed import resident_corpus
from jaxsz.training.fits import Fit
from jaxsz.training.stages import Stage


def compile_ahead(stages: Sequence[Stage], fits: Sequence[Fit]) -> None:
    """Traces each program in turn, while threads compile the earlier ones.

    Several processes compile as they go, because GPU hosts must do so in the same order.
    """
    if jax.process_count() > 1:
        return
    with ThreadPoolExecutor(usable_cores()) as threads, console.progress("Compiling", 1) as advance:
        calls = _calls(stages, fits)
        jobs = [threads.submit(call.lower(*arguments).compile) for call, *arguments in calls]
        for job in jobs:
            job.result()
            advance(1 / len(jobs))


def _calls(stages: Sequence[Stage], fits: Sequence[Fit]) -> Iterator[tuple[Any, ...]]:
    """Each program that the stages call, followed by the shapes of its arguments."""
    best: dict[str, Weights] = {}
    for stage in stages:
        program, folds, taught = stage.program, len(fits), 0
        own = [stage.pretraining.fit_of(fit) for fit in fits] if stage.pretraining else fits
        if (teacher := stage.teacher) and not program.teacher:
            scoring = teacher.weights(best, fits), *teacher.program.scorer_outline(folds)
            taught = teacher.program.predict.eval_shape(*scoring)[0].shape[-1]
        corpus = resident_corpus(own[0], program)
        state, chunk, controls, span = program.outline(
            folds, None if corpus is None else corpus.shape, taught
        )
        best[stage.name] = weights = state.weights
        yield program.updates, state, chunk, controls, span
        yield program.start, controls.key, stage.copied(best, fits)
        if program.encoded_inputs:
            yield program.encode, weights, *program.scorer_outline(folds)
        if len(own[0].fold.validation):
            yield program.predict, weights, *program.scorer_outline(folds, program.encoded_inputs)
