"""The CPU time that fitting an alarm rule takes, and applying it live, on simulated scores.

python benchmarks/alarms.py
"""

import time
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from jaxsz.scoring.alarms import AlarmRule, LiveAlarms
from jaxsz.scoring.predictions import Predictions, Reference
from jaxsz.scoring.rule_fitting import RuleGoal
from jaxsz.scoring.thresholds import choose_thresholds

_SEIZURE = (600, 660, "sz")


def simulated(hours: int) -> Predictions:
    """Recordings of an hour with one seizure each, in noise that wanders over a few seconds."""
    start_s = np.tile(np.arange(3600.0), hours)
    label = ((_SEIZURE[0] <= start_s) & (start_s < _SEIZURE[1])).astype(int)
    noise = lfilter([0.9], [1, -0.8], np.random.default_rng(0).normal(size=len(label)))
    scores = expit(noise - 3 + 5 * label)
    references = tuple(Reference(str(n), str(n), 3600, (_SEIZURE,)) for n in range(hours))
    recording = np.repeat(np.arange(hours), 3600)
    columns = recording, start_s, label, label - 1, np.column_stack([1 - scores, scores])
    return Predictions(("background", "seizure"), 1, 1, references, *columns)


def main() -> None:
    for hours in (1, 1000):
        table, began = simulated(hours), time.process_time()
        chosen = choose_thresholds(table, AlarmRule(), goal=RuleGoal())
        print(f"Fitting on {hours} h: {time.process_time() - began:.2f} s")
    windows = list(enumerate(table.probabilities[:100_000, 1].tolist()))
    rule = chosen.alarm_rule(AlarmRule())
    for name, threshold in ("as fitted", chosen.event), ("always in alarm", 0):
        live, began = LiveAlarms(threshold, replace(rule, smooth_s=3), 1, 1), time.process_time()
        for window in windows:
            live.push(*window)
        print(f"A live window, {name}: {(time.process_time() - began) / len(windows) * 1e6:.1f} µs")


if __name__ == "__main__":
    main()
