"""Warning when a stage will draw a few examples so often that it may learn them by heart."""

from collections.abc import Sequence

import numpy as np

from jaxsz.console import warn
from jaxsz.data.balanced import Balanced
from jaxsz.data.samplers import BalancedSlices, Sampler
from jaxsz.training.fits import Fit
from jaxsz.training.plan import Plan

_MANY_DRAWS = 200
# Only examples that are drawn more often than the rest count. Many epochs alone are no fault.
_TIMES_THE_MEAN = 2


def warn_of_repeats(
    stage: str, plan: Plan, fits: Sequence[Fit], samplers: Sequence[Sampler]
) -> None:
    """Warns once for a stack of folds, about the fold whose sampler repeats an example most."""
    unit = "slice" if fits[0].config.train.slice_s else "window"
    places = plan.batch_size / plan.sequence_steps
    favoured, mined = [], []
    for fit, sampler in zip(fits, samplers, strict=True):
        if not isinstance(sampler, Balanced | BalancedSlices):
            continue
        draws = sampler.chances() * plan.steps * places
        often = draws >= max(_MANY_DRAWS, _TIMES_THE_MEAN * draws.mean())
        if often.any():
            favoured.append((draws.max(), fit.name, draws[often], len(draws), draws.sum()))
        train = fit.config.train
        if train.hard_share and isinstance(sampler, Balanced) and plan.validate_every < plan.steps:
            pool = len(sampler.contenders([], train.mining_windows, 0))
            hard = plan.validate_every * places * sampler.background_share * train.hard_share
            mined.append((hard / pool if pool else 0, pool))
    if favoured:
        most, name, draws, count, total = max(favoured, key=lambda entry: entry[0])
        times = " to ".join(f"{x:,.0f}" for x in np.unique(np.round([draws.min(), most])))
        warn(
            f"Stage {stage!r} will draw {len(draws):,} of the {count:,} {unit}s of {name} about "
            f"{times} times each, which is {draws.sum() / total:.0%} of all draws. It may learn "
            f"them by heart. Shorten it with stages.{stage}.updates, or add data. "
            "train.balance and train.seizure_share decide what is drawn."
        )
    if mined and max(mined)[0] >= _MANY_DRAWS:
        warn(
            f"Stage {stage!r} will draw each of {max(mined)[1]:,} hard {unit}(s) about "
            f"{max(mined)[0]:,.0f} times between two validations. Raise train.mining_windows or "
            f"stages.{stage}.validations, or lower train.hard_share."
        )
