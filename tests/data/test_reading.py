"""Windows out of one map of all files, against slices of each file."""

from dataclasses import replace

import numpy as np
import pytest

from jaxsz import InputError, open_corpus
from jaxsz.data import reading
from jaxsz.data.cache import prepare
from jaxsz.data.grids import Grid
from jaxsz.data.windows import detection_windows
from jaxsz.kernels.windows import cut_windows

LEADS = "FP1-F7,F7-T3,T3-T5"


@pytest.fixture(scope="module")
def signals(small_corpus):
    """Every third recording has only two leads."""
    three, two = (prepare(open_corpus(small_corpus), x, 100) for x in (LEADS, LEADS[:12]))
    entries = [(three if n % 3 else two).entries[n] for n in range(len(three.lengths))]
    return {"equal": three, "mixed": replace(three, entries=tuple(entries))}


@pytest.mark.parametrize("grid", [(400, 100, 0), (250, 62, 40), (7, 3, 200)])
@pytest.mark.parametrize("leads", ["equal", "mixed"])
@pytest.mark.parametrize("mapped", [True, False])
def test_windows_are_slices_with_zeros_beyond_the_recording(
    signals, grid, leads, mapped, monkeypatch
):
    if not mapped:
        monkeypatch.setattr(reading, "_MOST_MAPS", 0)
    length, shift, context = grid
    index = detection_windows(signals[leads], Grid(100, *grid))
    ends = np.flatnonzero(np.diff(index.recording))
    rows = np.r_[ends, ends + 1, np.random.default_rng(0).integers(len(index), size=50)]
    for row, window in zip(rows, index.read(rows), strict=True):
        whole = index.signals.array(index.recording[row])
        whole = np.pad(whole, ((0, 3 - len(whole)), (context, context)))
        start = index.position[row] * shift
        np.testing.assert_array_equal(window, whole[:, start : start + length + 2 * context])
    assert (index.blocks() is not None) == (mapped and leads == "equal" and not context)
    if index.blocks() is not None:
        cut = cut_windows(index.blocks(), index.first_blocks(rows), 3, length)
        np.testing.assert_array_equal(cut, index.read(rows))
    assert bool(index.reader._files) == mapped


def test_a_cache_file_that_was_cut_short_is_an_error_and_no_crash(small_corpus, tmp_path):
    own = prepare(open_corpus(small_corpus), "F7-T3", 100, folder=tmp_path)
    own.entries[0].path.write_bytes(b"1234")
    with pytest.raises(InputError, match="run the command again"):
        detection_windows(own, Grid(100, 100, 100)).read(np.arange(15))
