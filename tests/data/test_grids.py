from dataclasses import asdict, replace

import numpy as np
import pytest

from jaxsz import corpus_from_arrays
from jaxsz.data.cache import prepare
from jaxsz.data.grids import Clips, Grid, Hops, Spans, stored_grid
from jaxsz.data.windows import detection_windows
from tests.indexes import make_index, recording

FIRST = {"rate_hz": 10, "length": 40, "shift": 10, "context": 0, "incremental": False}


@pytest.mark.parametrize(
    ("fields", "kind", "step_samples"),
    [
        ({}, Grid, 40),
        ({"context": 3, "ictal": 11}, Grid, 46),
        ({"incremental": True}, Hops, 10),
        ({"one_clip": True}, Clips, 40),
        ({"one_clip": True, "incremental": True}, Clips, 10),
        ({"span": 600, "stride": 200, "standardised": True}, Spans, 600),
    ],
)
def test_stored_fields_give_their_grid_and_come_back(fields, kind, step_samples):
    grid = stored_grid(FIRST | fields)
    assert isinstance(grid, kind)
    assert grid.step_samples == step_samples
    assert stored_grid(asdict(grid)) == grid
    assert fields.items() <= asdict(grid).items()


def test_a_causal_state_survives_a_gap_of_a_minute_and_no_other_break():
    gaps = [((105, 705), (1000, 1700))]
    signals = make_index([recording("a", 200)], "detection", gaps=gaps).signals
    index = detection_windows(signals, Hops(10, 40, 10))
    rows = np.arange(len(index))
    assert index.position[index.restarts(rows, 0)].tolist() == [0, 170]
    assert index.position[index.run_starts(rows, 0)].tolist() == [0, 71, 170]
    rows = np.delete(rows, 3)
    assert index.position[rows[index.restarts(rows, 0)]].tolist() == [0, 4, 170]


def test_a_model_that_takes_any_leads_needs_one_whole_lead_that_is_not_flat():
    x = np.random.default_rng(0).normal(0, 20, (2, 2000))
    x[0, 300:750] = x[1, 700:900] = x[0, 1500:1700] = np.nan
    x[1, 1500:1600] = 0
    given = {"signal": x, "channels": ["C3", "C4"], "rate_hz": 100, "patient": "p", "seizures": []}
    signals = prepare(corpus_from_arrays([given]), "C3,C4", 100)
    for any_leads, lost in (False, [3, 4, 5, 6, 7, 8, 15, 16]), (True, [7, 15]):
        index = detection_windows(replace(signals, any_leads=any_leads), Grid(100, 100, 100))
        assert sorted(set(range(20)) - set(index.position)) == lost
