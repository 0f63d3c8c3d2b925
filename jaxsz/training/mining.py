"""Hard-negative mining: finding the training background that a network takes for seizures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from jaxsz.console import Advance
from jaxsz.data.balanced import Balanced
from jaxsz.data.samplers import Sampler
from jaxsz.models.architecture import Weights
from jaxsz.training.fits import Fit
from jaxsz.training.validation import Validation

Pool = list[int]
"""One fold's hard background, as indices into its sampler's examples."""


class Miner:
    """Keeps the samplers of a stack of folds, and renews each fold's pool of hard background.

    For each place in a pool, the example in it competes with some fresh ones, and the hardest wins.
    If another device rounds two close scores the other way, only that place changes. With one
    ranking of all examples, the change could spread.
    """

    def __init__(
        self, fits: Sequence[Fit], samplers: Sequence[Sampler], validation: Validation
    ) -> None:
        self._train, self._samplers, self._validation = fits[0].config.train, samplers, validation
        self._balanced = [each for each in samplers if isinstance(each, Balanced)]
        self.is_on = bool(self._train.hard_share and self._balanced)

    def samplers(self, pools: Sequence[Pool]) -> Sequence[Sampler]:
        """Each fold's sampler, drawing `train.hard_share` of its background from its pool."""
        if not self.is_on:
            return self._samplers
        pairs = zip(self._balanced, pools, strict=True)
        return [sampler.with_hard(pool, self._train.hard_share) for sampler, pool in pairs]

    def mine(
        self, weights: Weights, pools: Sequence[Pool], step: int, advance: Advance | None = None
    ) -> list[Pool]:
        """Each fold's next pool. The hardest example has the highest mean odds of seizure.

        An example is scored as it is trained on, from a fresh state, but without augmentation.
        """
        contenders = [
            sampler.contenders(pool, self._train.mining_windows, step)
            for sampler, pool in zip(self._balanced, pools, strict=True)
        ]
        if not any(own.size for own in contenders):
            return list(pools)
        windows = [s.windows_of(own) for s, own in zip(self._balanced, contenders, strict=True)]
        rows = [own.ravel() for own, _ in windows]
        back: list[Any] = [slice(None)] * len(rows)
        if self._balanced[0].sequence_steps == 1:  # A small corpus offers each window many times.
            rows, back = map(
                list, zip(*(np.unique(x, return_inverse=True) for x in rows), strict=True)
            )
        restarts = [np.arange(len(own)) % self._balanced[0].sequence_steps == 0 for own in rows]
        outputs = self._validation.predict(weights, rows, advance, restarts)
        outputs = [output[places] for output, places in zip(outputs, back, strict=True)]
        mined = []
        for examples, (_, counted), output in zip(contenders, windows, outputs, strict=True):
            log_odds = (output[:, 1] - output[:, 0]).reshape(counted.shape)
            hardness = scipy.special.logsumexp(log_odds, -1, counted / counted.sum(-1)[..., None])
            mined.append(examples[np.arange(len(examples)), hardness.argmax(1)].tolist())
        return mined
