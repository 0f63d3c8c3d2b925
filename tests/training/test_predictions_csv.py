from types import SimpleNamespace

import numpy as np
import pytest

from jaxsz.scoring.predictions import Predictions, Reference
from jaxsz.storage import write_csv
from jaxsz.training import predictions_csv

NAMES = ["plain.edf", 'a,"b".edf', "=cmd()", "100%s\n.edf", "m\udcfcller\r.edf", ""]


@pytest.mark.parametrize(
    ("classes", "threshold"), [(("background", "seizure"), 0.3), (("-a", "b,%d", "c"), None)]
)
def test_it_is_what_writing_each_row_would_give(tmp_path, monkeypatch, classes, threshold):
    monkeypatch.setattr(predictions_csv, "_ROWS_AT_ONCE", 64)
    rng, count = np.random.default_rng(0), 300
    probabilities = (rng.random((count, len(classes))) ** 20).astype(np.float32)
    probabilities[:3, 1] = 0, 1, 0.3
    table = Predictions(
        classes=classes,
        window_s=1 / 3,
        shift_s=0.248,
        references=tuple(Reference(name, f"@{name}", 1e5, ()) for name in NAMES),
        recording=np.sort(rng.integers(len(NAMES), size=count)),
        start_s=rng.integers(0, 10 ** rng.integers(1, 7, count)) * 62 / 250,
        label=rng.integers(len(classes), size=count),
        seizure=rng.integers(-1, 12, count),
        probabilities=probabilities,
    )
    folds = [SimpleNamespace(repeat=1, number=number) for number in range(2)]
    card = SimpleNamespace(thresholds=threshold and SimpleNamespace(window=threshold))
    predictions_csv.write_predictions(tmp_path / "fast.csv", folds, [table] * 2, [card] * 2)

    def row(number, at):
        reference, start_s = table.references[table.recording[at]], table.start_s[at]
        output, seizure = probabilities[at], table.seizure[at]
        chosen = int(output[1] >= threshold) if threshold else output.argmax()
        return [
            *(1, number, reference.name, reference.patient),
            *(round(start_s, 6), round(start_s + 1 / 3, 6), "" if seizure < 0 else seizure),
            *(classes[table.label[at]], classes[chosen], *(f"{p:.7g}" for p in output)),
        ]

    header = "repeat,fold,recording,patient,start_s,end_s,seizure,label,predicted"
    write_csv(
        tmp_path / "plain.csv",
        [*header.split(","), *(f"p_{name}" for name in classes)],
        (row(number, at) for number in range(2) for at in range(count)),
    )
    assert (tmp_path / "fast.csv").read_bytes() == (tmp_path / "plain.csv").read_bytes()
