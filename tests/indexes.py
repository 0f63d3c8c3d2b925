"""Window indexes over made-up recordings that need no files."""

from pathlib import Path

import numpy as np

from jaxsz.annotations.labels import label_map
from jaxsz.annotations.seizure import Seizure
from jaxsz.corpora.recording import Recording
from jaxsz.data.cache import Signals
from jaxsz.data.grids import Grid
from jaxsz.tasks import TASKS

RATE_HZ = 10


class Counting(Signals):
    """The one lead of each recording counts its samples from 1."""

    def array(self, index):
        return np.arange(1.0, self.lengths[index] + 1)[None]


def recording(patient, duration_s, *seizures, split=None):
    events = tuple(Seizure(*seizure) for seizure in seizures)
    return Recording(Path(patient), patient, patient, duration_s, events, split)


def make_index(recordings, task, window_s=1, shift_s=1, context=0, gaps=None, labels="corpus"):
    lengths = [round(each.duration_s * RATE_HZ) for each in recordings]
    clear = [()] * len(recordings)
    signals = Counting(
        ("CZ",), RATE_HZ, False, recordings, (), (), lengths, gaps or clear, clear, ()
    )
    grid = Grid.of(RATE_HZ, window_s, shift_s, context)
    return TASKS[task].index(signals, grid, label_map(labels))
