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


TINY = {
    "data.montage": "FP1,F7",
    "data.rate_hz": 128,
    "data.window_s": 1,
    "cv.folds": 2,
    "train.max_steps": 4,
}


def noise_recordings(patients=6, seed=0):
    """Each patient has 40 s of noise, with a seizure from 10 to 20 s that is twice as large."""
    signals = np.random.default_rng(seed).normal(0, 20, (patients, 2, 40 * 128))
    signals[:, :, 10 * 128 : 20 * 128] *= 2
    common = {"channels": ["FP1", "F7"], "rate_hz": 128, "seizures": [(10, 20)]}
    return [{"signal": x, "patient": f"p{n}", **common} for n, x in enumerate(signals)]
