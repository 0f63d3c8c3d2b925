"""Running a stack of folds in training over given windows, each fold over its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsz.configuration.specs import reset_period
from jaxsz.console import Advance
from jaxsz.data.windows import Rows
from jaxsz.inference.scorer import Program as Compiled
from jaxsz.models.architecture import Weights
from jaxsz.training.fits import Fit
from jaxsz.training.step import Program


class Lookup(Protocol):
    """Returns stored values for `rows`, in the given folds of the stack or by default in all."""

    def __call__(
        self,
        rows: Int[np.ndarray, "folds *batch"],
        folds: Int[np.ndarray, "folds"] | None = None,
        /,
    ) -> Float[np.ndarray, "folds batch ..."]: ...


@dataclass(frozen=True)
class Validation:
    """A stage's network in inference mode. `encodings` stand in for its frozen encoder."""

    fits: Sequence[Fit]
    program: Program
    encodings: Lookup | None = None

    def predict(
        self,
        weights: Weights,
        rows: Sequence[Rows],
        advance: Advance | None = None,
        restarts: Sequence[Bool[np.ndarray, "rows"]] | None = None,
    ) -> list[Float[np.ndarray, "rows classes"]]:
        """Each fold's log-probabilities for its own `rows`.

        A recurrent state starts afresh at `restarts`, or by default where it does in inference.
        """
        index, period = self.fits[0].index, reset_period(self.fits[0].config)
        if not self.program.architecture.carry_size:
            restarts = None
        elif restarts is None:
            restarts = [index.restarts(own, period) for own in rows]
        scorer = self.program.scorer(self.program.predict, weights, len(rows))
        return scorer.score_rows(index, rows, self.encodings, restarts=restarts, advance=advance)

    def apply(
        self,
        function: Compiled,
        weights: Weights,
        rows: Sequence[Rows],
        advance: Advance | None = None,
    ) -> list[Float[np.ndarray, "rows ..."]]:
        """Each fold's outputs of a `Program.for_windows` function, for its own `rows`."""
        scorer, index = self.program.scorer(function, weights, len(rows)), self.fits[0].index
        return scorer.map_rows(lambda own, _: index.read(own), rows, advance=advance)

    def stored_encodings(self, weights: Weights, advance: Advance) -> Lookup:
        """Runs the frozen encoder once over the windows that the stage trains and validates on."""
        rows = [np.union1d(fit.fold.train, fit.stopping_rows) for fit in self.fits]
        return _lookup(rows, self.apply(self.program.encode, weights, rows, advance))

    def stored_logits(self, weights: Weights, advance: Advance) -> Lookup:
        """Runs a frozen teacher once over each fold's training windows."""
        rows = [fit.fold.train for fit in self.fits]
        return _lookup(rows, self.predict(weights, rows, advance))


def _lookup(known: Sequence[Rows], tables: Sequence[np.ndarray]) -> Lookup:
    def look_up(wanted: np.ndarray, folds: np.ndarray | None = None) -> np.ndarray:
        pairs = zip(range(len(known)) if folds is None else folds, wanted, strict=True)
        return np.stack([tables[fold][np.searchsorted(known[fold], own)] for fold, own in pairs])

    return look_up
