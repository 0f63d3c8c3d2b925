"""Training a sweep's stacks in turn. A trial that fails is recorded, and the others go on."""

import contextlib
import shutil
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax

from jaxsz.console import say, warn
from jaxsz.errors import InputError
from jaxsz.runs import agreement, cluster
from jaxsz.sweeps.folder import SweepFolder
from jaxsz.sweeps.stacks import Stack, train_together
from jaxsz.sweeps.timing import measure_latency
from jaxsz.sweeps.trials import digest


@dataclass(frozen=True)
class Failure:
    """Why a trial did not finish."""

    reason: str
    bad_input: bool = False


def claim_shard(folder: SweepFolder, shard: int, shards: int) -> list[Stack]:
    """Claims the folder, and gives every process the leader's plan for one shard."""
    trials = folder.sweep.trials
    own = {
        "--shard": f"{shard}/{shards}",
        "the number of trials": len(trials),
        "the digest of the trials": digest(list(trials)),
    }
    agreement.check_same(own, "sweeps", "Give all the same command, paths and sweep file.")
    with cluster.together():
        stacks = folder.claim()[shard::shards] if cluster.is_leader() else []
    plan = cluster.gather([[trial.name for trial in stack] for stack in stacks])[0]
    return [[trials[name] for name in names] for names in plan]


def run_stacks(folder: SweepFolder, stacks: Sequence[Stack]) -> list[Failure]:
    """Trains what is unfinished, including what failed before. Returns the new failures."""
    failures = []
    for number, stack in enumerate(stacks, 1):
        with contextlib.ExitStack() as held:
            # The leader decides, because processes that look at different moments can disagree.
            wanted = [False] * len(stack)
            with cluster.together():
                if cluster.is_leader() and not all(map(folder.is_finished, stack)):
                    if held.enter_context(folder.reserved(stack)):
                        wanted = _wanted(folder, stack)
                    else:
                        say(f"{stack[0].label} is left to the process that is training it.")
            wanted = cluster.any_process(*wanted)
            if trials := [trial for trial, flag in zip(stack, wanted, strict=True) if flag]:
                say("\n  ".join([f"[stack {number} of {len(stacks)}]", *(t.label for t in trials)]))
                failures += _train(folder, trials)
        if folder.sweep.measure_latency:
            cluster.on_leader(partial(_time, folder, stack))
    return failures


def _time(folder: SweepFolder, stack: Stack) -> None:
    for trial in filter(folder.is_finished, stack):
        try:
            measure_latency(folder.run_folder(trial))
        except InputError as error:
            warn(f"The latency of {trial.label} is not known: {error}")


def _wanted(folder: SweepFolder, stack: Stack) -> list[bool]:
    unfinished = [not folder.is_finished(trial) for trial in stack]
    # A stack can stop after only some of its trials have written their results. Its checkpoints
    # hold all the trials, so all must resume together.
    if any(unfinished) and folder.checkpoints(stack).exists():
        return [True] * len(stack)
    return unfinished


def _train(folder: SweepFolder, stack: Stack) -> list[Failure]:
    checkpoints = folder.checkpoints(stack)
    for trial in stack if cluster.is_leader() else ():
        folder.set_failure(trial, None)
    outcome = _attempt(folder, stack)
    if isinstance(outcome, Failure) and len(stack) > 1:
        # The cause may be one trial's, or the memory that they need together.
        warn(f"These trials cannot train together, so each is tried alone: {outcome.reason}")
        finished = cluster.any_process(*map(folder.is_finished, stack))
        rest = [trial for trial, done in zip(stack, finished, strict=True) if not done]
        alone = [failure for trial in rest for failure in _train(folder, [trial])]
        if cluster.is_leader() and len(alone) < len(rest):
            shutil.rmtree(checkpoints, ignore_errors=True)
        return alone

    failures = [outcome] if isinstance(outcome, Failure) else outcome
    if cluster.is_leader():
        for trial, failure in zip(stack, failures, strict=True):
            if failure:
                warn(f"{trial.label} failed: {failure.reason}")
                folder.set_failure(trial, failure.reason)
        if not isinstance(outcome, Failure):
            shutil.rmtree(checkpoints, ignore_errors=True)
    return [failure for failure in failures if failure]


def _attempt(folder: SweepFolder, stack: Stack) -> Failure | list[Failure | None]:
    """Trains a stack. Returns each trial's failure or None, or one failure that stopped all."""
    configs = {folder.run_folder(trial): trial.config for trial in stack}
    try:
        reasons = train_together(configs, folder.checkpoints(stack))
    except InputError as error:
        return Failure(str(error), bad_input=True)
    except Exception as error:
        if jax.process_count() > 1:
            raise  # The other processes may not have met it, and would fall out of step.
        say(traceback.format_exc())
        return Failure(f"{type(error).__name__}: {error}")
    return [Failure(reason) if reason else None for reason in reasons]
