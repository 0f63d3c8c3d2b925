"""Laying each fold's windows out in batches for scoring, and putting the outputs back in order."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from jaxsz.data.windows import Rows


class Stretches:
    """Each fold's rows as `count` stretches of about equal length, which are scored side by side.

    A batch holds the next `length` rows of every stretch. A stretch starts where a recurrent state
    does, so that no state passes from one to another, nor from one device to another.

    Args:
        restarts: Where a state starts afresh in each fold's rows. `None`: there is no state.
    """

    def __init__(
        self,
        rows: Sequence[Rows],
        restarts: Sequence[Bool[np.ndarray, "rows"]] | None,
        count: int,
        length: int,
    ) -> None:
        restarts = restarts or [np.ones(len(own), bool) for own in rows]
        self._ends = np.cumsum([len(own) for own in rows])
        edges = np.stack([_cuts(own, count) for own in restarts])
        edges += (self._ends - edges[:, -1])[:, None]
        self._starts, self._stops, self._length = edges[:, :-1, None], edges[:, 1:, None], length
        self._rows, self._restarts = np.concatenate(rows), np.concatenate(restarts)
        # A stretch that has ended repeats its fold's last row, whose encoding may be looked up.
        self._filler = np.maximum(0, self._ends - 1)[:, None, None]
        self._outputs: np.ndarray | None = None

    def __len__(self) -> int:
        """The number of batches."""
        return -(-int((self._stops - self._starts).max()) // self._length)

    def batch(
        self, number: int
    ) -> tuple[Int[np.ndarray, "folds batch"], Bool[np.ndarray, "folds batch"]]:
        """A batch's rows, and where a state restarts in them."""
        places, _ = self._places(number)
        return self._rows[places], self._restarts[places]

    def collect(self, number: int, output: np.ndarray) -> None:
        """Takes what a batch gave, of shape (folds, batch, ...)."""
        if self._outputs is None:
            self._outputs = np.empty((len(self._rows), *output.shape[2:]), output.dtype)
        places, is_real = self._places(number)
        self._outputs[places[is_real]] = output[is_real]

    def outputs(self) -> list[np.ndarray]:
        """What was collected for each fold, in the order of its rows."""
        return np.split(np.empty(0) if self._outputs is None else self._outputs, self._ends[:-1])

    def _places(
        self, number: int
    ) -> tuple[Int[np.ndarray, "folds batch"], Bool[np.ndarray, "folds batch"]]:
        places = self._starts + number * self._length + np.arange(self._length)
        is_real, folds = places < self._stops, len(places)
        return np.where(is_real, places, self._filler).reshape(folds, -1), is_real.reshape(
            folds, -1
        )


def _cuts(restart: Bool[np.ndarray, "rows"], count: int) -> Int[np.ndarray, "count+1"]:
    """From 0 to the end: the restarts that lie nearest to an even division."""
    allowed = np.append(np.flatnonzero(restart), len(restart))
    even = np.linspace(0, len(restart), count + 1)
    return allowed[np.searchsorted((allowed[:-1] + allowed[1:]) / 2, even)]
