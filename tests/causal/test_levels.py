import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.models.levels import STATE_PER_LEAD, level_evidence

CALM, ICTAL = -3.0, 3.0


def evidence(*stretches):
    """Of one lead, over stretches of (seconds, level, logit). A level of NaN is a dead lead."""
    rows = np.repeat([each[1:] for each in stretches], [each[0] for each in stretches], axis=0)

    def step(state, row):
        level, logit = row.reshape(2, 1, 1)
        found, state = level_evidence(
            jnp.nan_to_num(level), ~jnp.isnan(level), logit, jax.nn.sigmoid(logit), state, 120
        )
        return state, found[0, 0]

    return np.asarray(jax.lax.scan(step, jnp.zeros((1, STATE_PER_LEAD)), jnp.asarray(rows))[1])


@pytest.mark.parametrize("logit", [CALM, ICTAL, 40.0, -40.0])
def test_a_steady_level_is_no_evidence(logit):
    np.testing.assert_allclose(evidence((300, 7.0, logit)), 0, atol=1e-5)


def test_an_hour_of_seizure_does_not_become_background():
    found = evidence((120, 0.0, CALM), (3600, 3.0, ICTAL))
    assert found[-1] > 0.95 * found[120] > 3


def test_a_larger_background_counts_for_little_and_is_forgotten():
    found = evidence((120, 0.0, CALM), (600, 3.0, CALM))
    assert 0 < found[120] < 0.2
    assert abs(found[-1]) < 0.01


def test_the_drop_after_a_seizure_at_the_start_counts_against_it():
    assert evidence((40, 5.0, ICTAL), (1, 3.0, CALM))[-1] < -1.5


def test_a_lead_keeps_its_background_while_it_is_dead():
    plain = evidence((60, 4.0, CALM), (1, 5.5, ICTAL))
    broken = evidence((60, 4.0, CALM), (100, np.nan, CALM), (1, 5.5, ICTAL))
    assert broken[-1] == pytest.approx(plain[-1])
