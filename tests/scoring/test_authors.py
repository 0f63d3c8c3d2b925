import numpy as np
import pytest

from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.authors import AuthorsScorer, authors_metrics
from jaxsz.scoring.detection import summarise_detection
from jaxsz.scoring.events import values
from jaxsz.scoring.predictions import Predictions, Reference
from jaxsz.scoring.thresholds import choose_thresholds


def windows(*recordings, high=1.0, low=0.0):
    """Recordings of 60 windows, each given as (true runs, predicted runs)."""
    masks = np.zeros((2, len(recordings), 60), int)
    for index, sides in enumerate(recordings):
        for side, runs in enumerate(sides):
            for start, stop in runs:
                masks[side, index, start:stop] = 1
    label, scores = masks[0].ravel(), np.where(masks[1].ravel(), high, low)
    references = tuple(Reference(f"{i}", f"{i}", 63.0, ()) for i in range(len(recordings)))
    recording, start_s = np.divmod(np.arange(len(label)), 60)
    return Predictions(
        ("background", "seizure"), 4, 1, references, recording, start_s, label,
        np.full(len(label), -1), np.column_stack([1 - scores, scores]),
    )  # fmt: skip


def tally(*recordings):
    counts = AuthorsScorer(windows(*recordings)).tally(0.5, 0.5, 0.5)
    return {name: count.sum() for name, count in counts.items()}


@pytest.mark.parametrize(
    ("reference", "hypothesis", "expected"),
    [
        ([(10, 20)], [(12, 25)], (1, 0, 0.8, 0.5, 0)),
        ([(10, 20)], [(8, 13), (15, 18), (40, 45)], (1, 1, 0.6, 0.2, 0)),
        ([(10, 20), (30, 40)], [(15, 35)], (2, 0, 0.5, 1.0, 0)),
        ([(10, 20)], [(20, 24)], (0, 1, 0, 0.4, 0)),
        ([(10, 20)], [(8, 9)], (0, 1, 0, 0, 2)),
        ([(10, 20)], [], (0, 0, 0, 0, 10)),
    ],
)
def test_outputs_of_the_authors_code(reference, hypothesis, expected):
    counts = tally((reference, hypothesis))
    names = ("ovlp_hits", "ovlp_false_alarms", "taes_hits", "taes_false_alarms", "latency")
    assert [counts[f"authors_{name}"] for name in names] == pytest.approx(expected)


def test_seizure_free_recordings_count_as_in_the_authors_code():
    metrics = values(
        authors_metrics(tally(([(10, 20)], [(10, 20)]), ([], [(1, 2), (5, 6), (9, 10)])))
    )
    assert metrics["authors_ovlp_tnr"] == 0.25
    assert metrics["authors_ovlp_false_alarms_per_24h"] == pytest.approx(3 * 86400 / 130)
    assert metrics["authors_taes_tpr"] == pytest.approx(1 / 3)
    assert metrics["authors_taes_tnr"] == 1


def test_only_margin_reaches_across_recordings():
    metrics = values(authors_metrics(tally(([(58, 60)], []), ([], [(2, 4)]))))
    assert [metrics[f"authors_margin_onset_{reach}"] for reach in (3, 5)] == [0, 1]
    assert metrics["authors_latency"] == 2


def test_thresholds_are_the_first_best_on_validation_data():
    validation = windows(([(10, 20)], [(10, 20)]), high=0.3, low=0.101)
    chosen = choose_thresholds(validation, AlarmRule(), authors_variants=True)
    # An alarm that never stops is perfect by their OVLP, but not by their TAES.
    assert (chosen.authors_ovlp, chosen.authors_taes) == pytest.approx((0.002, 0.102))
    test = windows(([(10, 20)], [(10, 15)]), high=0.3, low=0.101)
    metrics = summarise_detection([test], [chosen], AlarmRule(), 0, True)["metrics"]
    assert metrics["authors_taes_tpr"]["value"] == 0.5
    assert (
        "authors_taes_tpr" not in summarise_detection([test], [chosen], AlarmRule(), 0)["metrics"]
    )
