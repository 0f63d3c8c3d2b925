import runpy
from pathlib import Path

import pytest

from tests.runs import results_of

EXAMPLE = Path(__file__).parents[1] / "examples" / "arrays_to_report.py"


@pytest.mark.slow
def test_the_example_goes_from_arrays_to_a_report_and_finds_a_new_seizure(tmp_path):
    scores = runpy.run_path(str(EXAMPLE))["main"](str(tmp_path))
    assert (scores["ovlp"]["hits"], scores["ovlp"]["false_alarms"]) == (1, 0)
    assert results_of(tmp_path)["metrics"]["auroc"]["value"] > 0.95
    assert "Synthetic data." in (tmp_path / "report.html").read_text()
