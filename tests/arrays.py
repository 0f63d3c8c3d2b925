"""A corpus of files as arrays, read without jaxsz's own EDF reader."""

import edfio
import numpy as np

import jaxsz


def as_arrays(root):
    recordings = []
    for recording in jaxsz.open_corpus(root):
        signals = edfio.read_edf(recording.path).signals
        signals = [s for s in signals if s.sampling_frequency == signals[0].sampling_frequency]
        recordings.append(
            {
                "signal": np.stack([signal.data for signal in signals]),
                "channels": [signal.label for signal in signals],
                "rate_hz": signals[0].sampling_frequency,
                "patient": recording.patient,
                "seizures": [(s.onset_s, s.offset_s, s.type) for s in recording.seizures],
                "name": recording.name,
                "split": recording.split,
            }
        )
    return recordings
