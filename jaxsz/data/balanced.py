"""Batches that are balanced over classes, patients and corpora, with a share of hard background."""

import copy
import functools
import math
from collections.abc import Callable, Collection, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.data.samplers import Draw, slice_table, windows_in_slice
from jaxsz.data.splits import renumber
from jaxsz.data.windows import Rows, WindowIndex

BALANCES = ("classes", "patients", "corpora")
"""What `train.balance` can name."""

Examples = Int[np.ndarray, "*shape"]
"""Indices of a sampler's examples, which are windows or slices."""

# Making a random generator costs more than drawing a batch, so each serves this many batches.
_BATCHES_AT_ONCE = 64
# The blocks of batches that are cached for threads that read ahead.
_BLOCKS_AHEAD = 32
# The most candidates that are scored for one slot in the pool of hard background.
_MOST_CANDIDATES = 32


class Balanced:
    """Draws examples with replacement. An example is a window or, with `slice_s`, a slice.

    Examples of one class, corpus and patient form a stratum. A class's share of the draws is
    divided among the corpora that have the class, and a corpus's share among its patients who have
    it. Sampling is stratified, so every batch holds each class's share to within an example or two.
    For detection, a slice with any ictal window is of the class `seizure`. It is thread-safe.

    Args:
        over: Which of `BALANCES` get equal shares. The others keep their shares of the examples.
        seizure_share: For detection, the share that balancing the classes gives to seizures.
    """

    def __init__(
        self,
        index: WindowIndex,
        rows: Rows,
        slice_s: float,
        batch_size: int,
        seed: Sequence[int],
        over: Collection[str] = BALANCES,
        seizure_share: float = 0.5,
    ) -> None:
        self._rows, self._batch_size, self._seed = rows, batch_size, seed
        self.sequence_steps = windows_in_slice(index.grid, slice_s)
        if slice_s:
            stride = round(slice_s / index.grid.shift_s)
            _, starts, lengths = slice_table(index, rows, stride, self.sequence_steps)
        else:
            starts, lengths = np.arange(len(rows)), np.ones(len(rows), np.int8)
        self.steps_per_epoch = len(starts) / batch_size * self.sequence_steps

        labels = index.label[rows]
        label, of_class = labels[starts], lengths
        if not index.only_seizures and slice_s:
            before = np.concatenate([[0], np.cumsum(labels)])
            ictal = before[starts + lengths] - before[starts]
            label, of_class = (ictal > 0).astype(int), np.where(ictal, ictal, lengths)
        people = sorted({(each.corpus, each.patient) for each in index.signals.recordings})
        number = {person: place for place, person in enumerate(people)}
        patient = np.array([number[each.corpus, each.patient] for each in index.signals.recordings])
        keys, stratum = renumber(label * len(people) + patient[index.recording[rows[starts]]])
        # NumPy sorts keys of up to 16 bits in linear time.
        order = np.argsort(stratum.astype(np.min_scalar_type(len(keys))), kind="stable")
        self._starts, self._lengths = starts[order], lengths[order]
        self._sizes = np.bincount(stratum)
        self._firsts = np.cumsum(self._sizes) - self._sizes
        self._labels = keys // len(people)

        corpus = np.unique([name for name, _ in people], return_inverse=True)[1][keys % len(people)]
        wanted = np.ones(len(index.classes))
        if not index.only_seizures:
            wanted = np.array([1 - seizure_share, seizure_share])
        self._shares = _stratum_shares(self._sizes, self._labels, corpus, over, wanted)

        chance = self._shares / self._sizes
        windows = np.bincount(self._labels, chance * np.bincount(stratum, of_class), len(wanted))
        windows[0] += chance @ np.bincount(stratum, lengths - of_class)
        self.class_shares: Float[np.ndarray, "classes"] = windows / windows.sum()
        """Each class's expected share of the windows that count towards the loss."""
        self.background_share = float(self._shares[self._labels == 0].sum())
        """For detection, the share of the draws that hold no seizure."""
        self._draw = self._drawing(np.empty(0, int), 0.0)

    def draw(self, step: int) -> Draw:
        return self._draw(step)

    def chances(self) -> Float[np.ndarray, "examples"]:
        """The probability that a draw picks each example, before hard examples are mixed in."""
        return np.repeat(self._shares / self._sizes, self._sizes)

    def windows_of(
        self, examples: Examples
    ) -> tuple[Int[np.ndarray, "*shape steps"], Bool[np.ndarray, "*shape steps"]]:
        """The index rows of each example's windows, and a mask of those that count in the loss.

        A short slice is padded by repeating its windows, and the repeats are masked.
        """
        places, lengths = np.arange(self.sequence_steps), self._lengths[examples, None]
        return self._rows[self._starts[examples, None] + places % lengths], places < lengths

    def contenders(
        self, hard: Sequence[int], windows: int, step: int
    ) -> Int[np.ndarray, "places contenders"]:
        """Candidates for each slot in the pool of hard background, for the trainer to score.

        The first candidate is the slot's current example in `hard`, if there is one. The others are
        drawn afresh for `step`. Each slot belongs to one stratum, so the pool is as balanced as the
        background. The candidates hold at most `windows` windows in all, but are at least two
        examples.
        """
        count = max(2, min(windows // self.sequence_steps, len(self._starts)))
        each = max(2, min(_MOST_CANDIDATES, math.isqrt(count)))
        places = count // each
        shares = self._shares * (self._labels == 0)
        if not shares.any():
            return np.empty((0, each), int)
        strata = _quantiles(shares, (np.arange(places) + 0.5) / places)
        rng = np.random.default_rng([*self._seed, step, 1])
        examples = self._members(np.repeat(strata[:, None], each, axis=1), rng)
        if len(hard):
            examples[:, 0] = hard
        return examples

    def with_hard(self, hard: Sequence[int], share: float) -> "Balanced":
        """The same batches, with `share` of their background replaced by examples in `hard`."""
        mined = copy.copy(self)
        mined._draw = self._drawing(np.asarray(hard, int), share)
        return mined

    def _members(self, strata: Int[np.ndarray, "*shape"], rng: np.random.Generator) -> Examples:
        """A uniformly drawn example from each of `strata`."""
        return self._firsts[strata] + rng.integers(self._sizes[strata])

    def _drawing(self, hard: Examples, hard_share: float) -> Callable[[int], Draw]:
        """Builds the function from a step to its batch, with caches of its own."""
        shape = _BATCHES_AT_ONCE, self._batch_size

        @functools.lru_cache(_BLOCKS_AHEAD)
        def block(number: int) -> Examples:
            rng = np.random.default_rng([*self._seed, number, 0])
            levels = (np.arange(self._batch_size) + rng.random(shape)) / self._batch_size
            strata = _quantiles(self._shares, rng.permuted(levels, axis=1))
            examples = self._members(strata, rng)
            if len(hard):
                replaced = (self._labels[strata] == 0) & (rng.random(shape) < hard_share)
                examples[replaced] = rng.choice(hard, replaced.sum())
            return examples

        @functools.lru_cache(_BLOCKS_AHEAD)
        def sequences(number: int, count: int) -> tuple[np.ndarray, np.ndarray]:
            which, first = divmod(number * count, _BATCHES_AT_ONCE)
            rows, counted = self.windows_of(block(which)[first : first + count])
            by_step = -1, self._batch_size
            return rows.swapaxes(1, 2).reshape(by_step), counted.swapaxes(1, 2).reshape(by_step)

        def draw(step: int) -> Draw:
            count = _BATCHES_AT_ONCE if self.sequence_steps == 1 else 1
            number, place = divmod(step, count * self.sequence_steps)
            rows, counted = sequences(number, count)
            return rows[place].copy(), counted[place].copy()

        return draw


def _stratum_shares(
    sizes: Int[np.ndarray, "strata"],
    label: Int[np.ndarray, "strata"],
    corpus: Int[np.ndarray, "strata"],
    over: Collection[str],
    wanted: Float[np.ndarray, "classes"],
) -> Float[np.ndarray, "strata"]:
    """Each stratum's share of the draws. `wanted` weighs the classes, if they are balanced."""

    def within(groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights / np.bincount(groups, weights)[groups]

    shares = np.ones(len(sizes)) if "patients" in over else sizes.astype(float)
    if "corpora" in over:
        shares = within(label * (corpus.max() + 1) + corpus, shares)
    of_class = wanted if "classes" in over else np.bincount(label, sizes)
    shares = within(label, shares) * of_class[label]
    return shares / shares.sum()


def _quantiles(
    shares: Float[np.ndarray, "strata"], levels: Float[np.ndarray, "*shape"]
) -> Int[np.ndarray, "*shape"]:
    """The stratum in which each level, from 0 to 1, falls on the cumulative `shares`."""
    return np.searchsorted(np.cumsum(shares)[:-1] / shares.sum(), levels, side="right")
