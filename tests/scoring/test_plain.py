"""The scorers that `jaxsz.scoring` exports."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

from jaxsz import InputError, scoring
from jaxsz.annotations.seizure import Seizure


def test_window_scores_are_scikit_learns():
    rng = np.random.default_rng(0)
    labels, scores = rng.integers(0, 2, 200).tolist(), rng.integers(0, 9, 200).tolist()
    assert scoring.auroc(labels, scores) == pytest.approx(roc_auc_score(labels, scores))
    assert scoring.auprc(labels, scores) == pytest.approx(average_precision_score(labels, scores))
    assert np.isnan(scoring.auroc([1, 1], [0.2, 0.3]))


def test_events_may_come_in_any_order_and_form():
    seizures, alarms = [Seizure(50, 60), (10, 20)], [(80, 82, 0.9), (15, 18), (17, 20)]
    assert scoring.ovlp(seizures, alarms) == (1, 1, 1)
    assert scoring.taes(seizures, alarms) == (0.5, 1.5, 1)
    assert scoring.epoch(seizures, alarms) == (20, 60, 8)
    assert scoring.score_events(seizures, alarms, 3600)["ovlp"]["false_alarms_per_24h"] == 24
    pooled = scoring.score_events([seizures, []], [alarms, []], [3600, 3600], patients=["a", "a"])
    assert pooled["ovlp"]["false_alarms_per_24h"] == 12 and pooled["szcore"]["subjects"] == 1


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("ovlp", ((10, 20), []), "List each event"),
        ("taes", ([], [(20, 10)]), "hypothesis has the event"),
        ("score_events", ([[]], [[], []], [5, 5]), "one for each recording"),
        ("score_events", ([], [], -1), "duration_s"),
        ("auroc", ([0, 2], [0.1, 0.2]), "1 for a seizure"),
        ("auroc", ([0, 1], [[0.9, 0.1], [0.2, 0.8]]), "shapes"),
        ("auprc", ([0, 1], [0.1, np.nan]), "finite"),
    ],
)
def test_bad_input_is_refused(name, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(scoring, name)(*arguments)


def test_scorers_and_arrays_need_neither_jax_nor_mne():
    code = (
        "import sys, jaxsz, numpy; from jaxsz.scoring import *\n"
        "jaxsz.corpus_from_arrays([dict(signal=50 * numpy.eye(1, 9), channels=['Cz'], "
        "rate_hz=200, patient=1, seizures=[])])\n"
        "sys.exit('jax' in sys.modules or 'mne' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
