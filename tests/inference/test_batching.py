import numpy as np
import pytest

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.inference import folds
from jaxsz.inference.batching import PADDING, Layout, arrange, deal, equal_part, periodic_layout
from jaxsz.kernels.hardware import targeting
from jaxsz.models.architecture import Architecture


def restarts(lengths):
    return np.concatenate([np.arange(length) == 0 for length in lengths])


@pytest.mark.parametrize("seed", range(30))
def test_each_window_has_one_slot_and_follows_the_window_whose_carry_it_needs(seed):
    rng = np.random.default_rng(seed)
    restart = restarts(rng.integers(1, rng.choice([2, 30, 500]), rng.integers(1, 200)))
    devices, share = rng.integers(1, 9), rng.integers(1, 70)
    layout = arrange(restart, devices, share)
    slots = deal(restart, layout)
    assert slots.shape[1:] == layout
    assert layout.size <= devices * share
    assert layout.size % devices == 0
    assert layout.sequences == 1 or layout.sequences % devices == 0
    assert slots.size <= 1.1 * (len(restart) + devices * share)
    assert sorted(slots[slots != PADDING]) == list(range(len(restart)))
    for sequence in slots.swapaxes(0, 1).reshape(layout.sequences, -1).tolist():
        for before, window in zip([None, *sequence], sequence, strict=False):
            assert window == PADDING or restart[window] or before == window - 1


def test_runs_go_side_by_side_as_far_as_they_can():
    assert arrange(restarts([26] * 5000), 4, 256) == Layout(256, 4)
    assert arrange(restarts([3600] * 8), 4, 256) == Layout(8, 128)
    assert arrange(restarts([3600, 10, 10, 10]), 4, 256) == Layout(1, 1024)
    assert periodic_layout(4, 256, 26) == Layout(36, 26)
    assert periodic_layout(4, 256, 0) == periodic_layout(4, 256, 300) == Layout(1, 1024)


def test_an_accelerator_gets_fewer_windows_of_a_larger_network_or_with_less_memory(monkeypatch):
    def share(source, memory_bytes, platform="cuda"):
        architecture = Architecture(network_spec(load_config(source, demo=False), 2))
        monkeypatch.setattr(folds, "memory_bytes", lambda _: memory_bytes)
        saved = folds.NetworkFolds(architecture, [untrained_weights(architecture)])
        with targeting(platform):
            return saved.devices_and_share(None)[1]

    small, large = "detector:cnn1d_lstm", "detector:tdnn_lstm"
    assert share(small, 16e9) > share(large, 16e9) > share(large, 1e8) >= 1
    assert share(small, 16e9) > share(small, 16e9, "cpu") == 128
    assert share(large, 16e9, "cpu") == 32


def test_a_part_divides_its_batch():
    cases = (104, 8), (26, 8), (29, 8), (4, 8)
    assert [equal_part(*case) for case in cases] == [8, 13, 29, 4]
