import numpy as np
import pytest

from jaxsz import InputError, evaluate, load_model, open_corpus
from jaxsz.annotations.labels import label_map
from jaxsz.configuration.loading import load_config
from jaxsz.data.cache import prepare
from jaxsz.data.grids import Grid
from jaxsz.data.windows import type_windows
from tests.indexes import make_index, recording
from tests.runs import results_of


def clips_of(signals, grid):
    return type_windows(signals, grid.with_clips(True), label_map("corpus"))


def test_a_clip_starts_two_seconds_early_and_ends_with_its_seizure():
    seizures = (1.0, 4.0, "a"), (4.5, 30.0, "b"), (50.3, 51.0, "a"), (60, 63, "a"), (70, 75, "b")
    recordings = [recording("p", 80, *seizures), recording("short", 5, (3, 5, "b"))]
    grid = make_index(recordings, "type", 12, 12, gaps=[((585, 586), (750, 760)), ()])
    index = clips_of(grid.signals, grid.grid)
    # The samples are numbered from 1. The fourth seizure's clip has a gap; the fifth's ends at one.
    for clip, (first, last) in zip(
        index.read(np.arange(len(index)))[:, 0],
        [(1, 40), (41, 160), (484, 510), (681, 750), (11, 50)],
        strict=True,
    ):
        assert clip.tolist() == [*range(first, last + 1)] + [0] * (119 + first - last)
    assert index.label.tolist() == [0, 1, 0, 1, 1]
    assert "Left out 1 seizure(s) of class 'a'" in index.warnings[0]
    assert not any("shorter" in warning for warning in index.warnings)


def test_clips_of_files_are_their_samples(small_corpus):
    signals = prepare(open_corpus(small_corpus), "C3,C4", 50)
    index = clips_of(signals, Grid.of(50, 20, 20))
    assert len(index) == sum(len(each.seizures) for each in signals.recordings)
    assert index.blocks() is None
    for row, (number, which) in enumerate(zip(index.recording, index.seizure, strict=True)):
        seizure = signals.recordings[number].seizures[which]
        first, stop = max(0, round(50 * (seizure.onset_s - 2))), round(50 * seizure.offset_s)
        expected = signals.array(number)[:, first:stop][:, :1000]
        padded = np.pad(expected, ((0, 0), (0, 1000 - expected.shape[1])))
        np.testing.assert_array_equal(index.read(np.array(row)), padded)


def test_any_type_model_can_be_evaluated_on_clips(hybrid_run, small_corpus, capsys):
    seizures = sum(len(each.seizures) for each in open_corpus(small_corpus))
    scores = load_model(hybrid_run).evaluate(small_corpus, one_clip=True)
    assert scores["protocol"]["one_clip"]
    assert scores["data"]["windows"] == seizures < results_of(hybrid_run)["data"]["windows"]
    assert (
        evaluate.main(["--model", str(hybrid_run), "--data", str(small_corpus), "--one-clip"]) == 0
    )
    assert f"{seizures} clips" in capsys.readouterr().out


def test_clips_are_refused_in_slices():
    with pytest.raises(InputError, match="slice_s=0"):
        load_config("dcrnn", {"train.slice_s": 30})
