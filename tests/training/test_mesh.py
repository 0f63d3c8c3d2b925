"""The shape of the mesh, and how much of an update each device is left with."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsz import InputError
from jaxsz.check import FAMILIES
from jaxsz.configuration.loading import load_config
from jaxsz.inference.batching import Layout
from jaxsz.inference.scorer import Scorer
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.mesh import mesh_shape
from jaxsz.training.dry_run import dry_run
from tests.devices import on_devices

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("folds", "batch_size", "devices", "shape"),
    [
        (3, 32, 4, (1, 4)),
        (4, 32, 4, (4, 1)),
        (2, 50, 4, (2, 2)),
        (1, 50, 8, (1, 8)),
        (5, 1, 8, (8, 1)),
    ],
)
def test_the_mesh_wastes_least_and_then_communicates_least(folds, batch_size, devices, shape):
    assert mesh_shape(folds, batch_size, devices) == shape


def test_the_setting_must_divide_the_devices():
    assert mesh_shape(4, 32, 4, mesh_folds=2) == (2, 2)
    with pytest.raises(InputError, match="one of 1, 2, 4, or to 0"):
        mesh_shape(3, 32, 4, mesh_folds=3)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.lists(st.booleans(), max_size=30), min_size=1, max_size=3),
    st.integers(1, 5),
    st.integers(1, 4),
)
def test_sequences_side_by_side_give_a_state_the_history_of_one_pass(later, count, length):
    restarts = [np.array([True, *each]) for each in later]
    rows = [100 * fold + np.arange(len(own)) for fold, own in enumerate(restarts)]

    def running_sums(values, restart, carry):
        return [
            carry := value + (0 if fresh else carry)
            for value, fresh in zip(values, restart, strict=True)
        ]

    def program(_, values, restart, carry):
        by_sequence = values.reshape(-1, length), restart.reshape(-1, length)
        sums = np.array(list(map(running_sums, *by_sequence, carry)))
        return sums.reshape(len(rows), -1), sums[:, -1]

    scorer = Scorer(program, [None], Layout(count, length), np.full(len(rows) * count, -9))
    outputs = scorer.map_rows(lambda own, _: own, rows, restarts=restarts)
    for found, own, restart in zip(outputs, rows, restarts, strict=True):
        assert found.tolist() == running_sums(own, restart, 0)


def accelerator_dry_run(source, changes):
    with targeting("cuda"):
        return list(dry_run(load_config(source, changes, demo=False)))


@pytest.mark.parametrize(
    ("source", "devices"),
    [
        ("cnn", 4),
        *(
            pytest.param(source, devices, marks=SLOW)
            for source in [*FAMILIES, "distill:joint", "seizure_transformer:small"]
            for devices in (4, 8)
        ),
    ],
)
def test_each_device_has_its_share_of_an_update_and_gathers_nothing(source, devices):
    changes = FAMILIES.get(source.replace("distill:joint", "seizurenet"), {})
    for stage in on_devices(devices, accelerator_dry_run, source, changes):
        share = stage["flops_per_device"] * devices / stage["flops_on_one_device"]
        assert share / stage["padding"] == pytest.approx(stage["flops_over_ideal"])
        assert 0.9 < stage["flops_over_ideal"] <= 1.15
        assert stage["gathers"] == 0


def gathers_of_a_sort_along_the_batch():
    import jax

    from jaxsz.kernels.mesh import Placement
    from jaxsz.training.dry_run import _GATHER

    placement = Placement(8)
    sort = jax.jit(lambda x: x.sort(1), out_shardings=placement.by_batch)
    return len(_GATHER.findall(sort.lower(placement.shard(np.ones((1, 8)))).compile().as_text()))


@SLOW
def test_the_count_of_gathers_finds_one():
    assert on_devices(4, gathers_of_a_sort_along_the_batch) > 0
