import numpy as np
import optax
import pytest

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.schema import base_config, stage
from jaxsz.configuration.specs import reset_period
from jaxsz.training.plan import Plan
from jaxsz.training.update import Controls, descend


def detector_plan(**overrides):
    config = load_config("detector", {"data.root": "x", **overrides})
    return Plan.of(config, config.stages.fit, 100 * 26, 26)


def test_lees_schedule_equals_optax_and_moves_once_a_batch():
    plan = detector_plan()
    assert (plan.steps, plan.validate_every, plan.patience) == (800 * 26, 10 * 26, 0)
    expected = optax.warmup_cosine_decay_schedule(1e-3, 1e-3 * 32**0.5, 40, 800, 1e-10)
    for batch in (0, 13, 40, 400, 799):
        rates = [1e-3 * plan.rate_factor(26 * batch + window) for window in (0, 25)]
        np.testing.assert_allclose(rates, expected(batch), rtol=1e-4, atol=1e-9)


def test_schedules_fit_themselves_to_max_steps():
    plan = detector_plan(**{"train.max_steps": 520, "optimizer.schedule": "steps"})
    rates = [plan.rate_factor(step) for step in (259, 260, 389, 390)]
    assert rates == pytest.approx([1, 0.1, 0.1, 0.01])
    assert sum(map(plan.validates_at, range(1, 521))) == 5


def test_the_cosine_schedule_is_that_of_optax():
    plan = detector_plan(**{"train.max_steps": 520, "optimizer.schedule": "cosine"})
    steps = range(0, 520, plan.sequence_steps)
    expected = optax.cosine_decay_schedule(1, 520)(np.array(steps))
    np.testing.assert_allclose([*map(plan.rate_factor, steps)], expected, atol=1e-6)


def test_an_update_equals_the_optax_chain():
    rng = np.random.default_rng(0)
    ours = theirs = {"w": rng.normal(size=5).astype(np.float32)}
    chain = optax.chain(
        optax.clip_by_global_norm(5), optax.add_decayed_weights(0.1), optax.adam(0.01)
    )
    adam, state = optax.scale_by_adam().init(ours), chain.init(theirs)
    controls = Controls(None, 0, False, learning_rate=0.01, clip_norm=5, l2=0.1, distillation=None)
    for scale in (1, 100, 0.01):
        gradients = {"w": rng.normal(scale=scale, size=5).astype(np.float32)}
        ours, adam = descend(ours, gradients, adam, controls)
        updates, state = chain.update(gradients, state, theirs)
        theirs = optax.apply_updates(theirs, updates)
    np.testing.assert_allclose(ours["w"], theirs["w"], atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "period"),
    [
        ({}, 26),
        ({"data.shift_s": 2}, 13),
        ({"data.window_s": 12}, 18),
        ({"train.slice_s": 0}, 1),
        ({"detection.reset_windows": 0}, 0),
    ],
)
def test_the_state_restarts_as_often_as_in_training(settings, period):
    assert reset_period(load_config("detector", settings)) == period


@pytest.mark.parametrize(
    ("settings", "epoch", "max_steps", "steps", "validations"),
    [
        ({}, 61_667, 0, 185_001, 5),
        ({"updates": 3000}, 61_667, 0, 3000, 10),
        ({"updates": 3000, "max_updates": 100}, 114, 0, 3000, 10),
        ({"min_updates": 1000, "max_updates": 8000}, 61_667, 0, 8000, 10),
        ({"min_updates": 1000, "max_updates": 8000}, 114, 0, 1000, 10),
        ({"min_updates": 1000, "max_updates": 8000}, 1000, 0, 3000, 10),
        ({"min_updates": 1000}, 114, 60, 60, 3),
        ({"updates": 3000, "validations": 30}, 114, 0, 3000, 30),
        ({"validations": 4}, 100, 0, 300, 4),
    ],
)
def test_a_budget_in_updates(settings, epoch, max_steps, steps, validations):
    config = base_config()
    config.train.max_steps = max_steps
    plan = Plan.of(config, stage(epochs=3, **settings), epoch, 1)
    assert plan.steps == steps
    assert sum(map(plan.validates_at, range(1, steps + 1))) == validations


def test_a_budget_keeps_slices_whole_and_scales_patience():
    plan = Plan.of(base_config(), stage(epochs=10, patience=2, updates=1000), 1e6, 26)
    assert (plan.steps, plan.validate_every, plan.patience) == (39 * 26, 4 * 26, 203)
