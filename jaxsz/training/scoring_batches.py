"""Laying each fold's windows out in batches for scoring, and putting the outputs back in order."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from jaxsz.data.windows import Rows
from jaxsz.inference.batching import PADDING, Layout, deal


class ScoringBatches:
    """Batches of shape (folds, batch) that cover each fold's rows, arranged by `batching.deal`.

    Args:
        restarts: Where a state starts afresh in each fold's rows. `None`: there is no state.
    """

    def __init__(
        self,
        rows: Sequence[Rows],
        restarts: Sequence[Bool[np.ndarray, "rows"]] | None,
        layout: Layout,
    ) -> None:
        restarts = restarts or [np.ones(len(own), bool) for own in rows]
        self._slots = [deal(own, layout).reshape(-1, layout.size) for own in restarts]
        self._size, self._ends = layout.size, np.cumsum([len(own) for own in rows])
        self._rows, self._restarts = np.concatenate(rows), np.concatenate(restarts)
        self._outputs: np.ndarray | None = None

    def __len__(self) -> int:
        """The number of batches."""
        return max(map(len, self._slots))

    def batch(
        self, number: int
    ) -> tuple[Int[np.ndarray, "folds batch"], Bool[np.ndarray, "folds batch"]]:
        """A batch's rows, and where a state restarts in them."""
        places, _ = self._places(number)
        return self._rows[places], self._restarts[places]

    def collect(self, number: int, output: np.ndarray) -> None:
        """Stores the output of batch `number`, which has the shape (folds, batch, ...)."""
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
        """Each slot's position among the rows of all folds, and whether it is no padding.

        Padding repeats its fold's last row, because only the fold's rows have stored encodings.
        """
        ended = np.full(self._size, PADDING)
        slots = np.stack([own[number] if number < len(own) else ended for own in self._slots])
        firsts, lasts = np.r_[0, self._ends[:-1]], np.maximum(0, self._ends - 1)
        is_real = slots != PADDING
        return np.where(is_real, firsts[:, None] + slots, lasts[:, None]), is_real
