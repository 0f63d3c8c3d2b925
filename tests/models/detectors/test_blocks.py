import jax
import numpy as np
import pytest
from flax import nnx
from scipy import stats
from scipy.special import expit, softmax

from jaxsz.models import initialisers
from jaxsz.models.detectors.alexnet import local_response_norm
from jaxsz.models.detectors.blocks import Average, Conv, Normalised, Pool, leads_as_channels
from jaxsz.models.detectors.recurrent import GRU, LSTM, BidirectionalLSTM, TwoLayerLSTM
from jaxsz.models.detectors.tdnn import LeadwiseBatchNorm
from jaxsz.models.detectors.transformer import Attention, SampleStdNorm, lead_tokens
from jaxsz.models.layers import batch_norm


def random(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=2e-5, rtol=2e-5)


def run(module, *inputs):
    return jax.jit(lambda *inputs: module(*inputs, None))(*inputs)


def affine(dense, x):
    return x @ np.asarray(dense.kernel[...]) + np.asarray(dense.bias[...])


def lstm(cell, gates, h=0.0, c=0.0):
    h, outputs = np.broadcast_to(h, (len(gates), cell.hidden)), []
    for step in gates.swapaxes(0, 1):
        i, f, g, o = np.split(step + affine(cell.recurrent, h), 4, axis=1)
        c = expit(f) * c + expit(i) * np.tanh(g)
        h = expit(o) * np.tanh(c)
        outputs.append(h)
    return np.stack(outputs, axis=1), np.hstack([h, c])


def test_two_layer_lstm():
    stack, gates, state = TwoLayerLSTM(3, nnx.Rngs(0)), random(2, 5, 12), random(2, 12)
    h1, c1, h2, c2 = np.split(state, 4, axis=1)
    lower, lower_state = lstm(stack.lower, gates, h1, c1)
    upper, upper_state = lstm(stack.upper, affine(stack.between, lower), h2, c2)
    outputs, state = run(stack, gates, state)
    close(outputs, upper)
    close(state, np.hstack([lower_state, upper_state]))


def test_bidirectional_lstm():
    both, x = BidirectionalLSTM(3, 3, nnx.Rngs(0)), random(2, 5, 3)
    forward, _ = lstm(both.forward, affine(both.projections[0], x))
    backward, _ = lstm(both.backward, affine(both.projections[1], x[:, ::-1]))
    close(run(both, x), np.concatenate([forward, backward[:, ::-1]], axis=2))


def test_gru():
    cell, gates, h = GRU(4, nnx.Rngs(0)), random(2, 5, 12), random(2, 4)
    outputs, state = run(cell, gates, h)
    for step in range(5):
        given, recalled = gates[:, step], affine(cell.recurrent, h)
        r, z = np.split(expit(given[:, :8] + recalled[:, :8]), 2, axis=1)
        h = (1 - z) * np.tanh(given[:, 8:] + r * recalled[:, 8:]) + z * h
        close(outputs[:, step], h)
    close(state, h)


def test_local_response_norm():
    x = 100 * random(1, 2, 3, 40)
    sums = np.stack([(x[..., max(0, c - 12) : c + 13] ** 2).sum(-1) for c in range(40)], axis=-1)
    close(jax.jit(local_response_norm)(x), x / (1 + 1e-4 * sums / 25) ** 0.75)


@pytest.mark.parametrize(
    ("steps", "stretches"),
    [
        (13, [(0, 2), (1, 4), (3, 5), (4, 7), (6, 9), (8, 10), (9, 12), (11, 13)]),
        (3, [(0, 1), (0, 2), (1, 3), (2, 3)]),
    ],
)
def test_adaptive_pooling(steps, stretches):
    x = random(2, 3, steps, 4)
    expected = np.stack([x[:, :, start:stop].mean((1, 2)) for start, stop in stretches], axis=1)
    close(run(Average(len(stretches)), x), expected)


def test_max_pool_drops_an_incomplete_run():
    x = random(2, 3, 11, 4)
    close(run(Pool(4), x), np.stack([x[:, :, :4].max(2), x[:, :, 4:8].max(2)], axis=2))


def test_leads_become_channels_lead_by_lead():
    x = random(2, 3, 5, 4)
    close(leads_as_channels(x)[:, 0], np.concatenate(list(x.swapaxes(0, 1)), axis=-1))


def test_leadwise_batch_norm():
    x = random(4, 3, 5, 2) * np.float32([1, 5, 9]).reshape(1, 3, 1, 1) + 2
    norm = batch_norm(2, LeadwiseBatchNorm)
    np.testing.assert_allclose(norm(x, nnx.Rngs(0)), stats.zscore(x, axis=(0, 2)), atol=1e-4)
    close(norm.mean[...], x.mean((0, 1, 2)))
    close(norm.variance[...], x.var((0, 2)).mean(0))


@pytest.mark.parametrize("guided", [False, True])
def test_attention(guided):
    x, mask = random(2, 3, 128), np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], bool)
    attention = Attention(mask if guided else None, nnx.Rngs(0))
    if guided:
        assert attention.gain[...] == 0
        attention.gain[...] += 0.7
    parts = np.split(affine(attention.query_key_value, x), 12, axis=-1)
    heads = [
        softmax(q @ k.swapaxes(1, 2) / np.sqrt(32), axis=-1) * (0.7 * mask if guided else 1) @ v
        for q, k, v in zip(parts[:4], parts[4:8], parts[8:], strict=True)
    ]
    close(run(attention, x), np.concatenate(heads, axis=-1))


def test_sample_std_norm():
    x = random(2, 3, 8)
    close(run(SampleStdNorm(8), x), stats.zscore(x, axis=-1, ddof=1))


def test_position_code():
    second_step = lead_tokens(np.zeros((1, 2, 3, 4), np.float32))[0, 1, 4:8]
    close(second_step, [np.sin(1), np.cos(1), np.sin(0.01), np.cos(0.01)])


def test_initial_weights_are_independent_and_distributed_as_in_pytorch():
    rngs, shape = nnx.Rngs(0), (9, 32, 64)
    cases = [
        (initialisers.fan_in_uniform(rngs, shape), stats.uniform(-1, 2), (9 * 32) ** -0.5),
        (initialisers.fan_in_uniform(nnx.Rngs(1), shape), stats.uniform(-1, 2), (9 * 32) ** -0.5),
        (initialisers.fan_out_normal(rngs, shape), stats.norm(), (2 / (9 * 64)) ** 0.5),
        (initialisers.small_normal(rngs, shape), stats.norm(), 0.01),
    ]
    for values, distribution, scale in cases:
        assert stats.kstest(np.ravel(values) / scale, distribution.cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef([np.ravel(case[0]) for case in cases]) - np.eye(4)).max() < 0.03
    bias = LSTM.projection(3, 100, rngs).bias[...]
    assert 0.09 < np.abs(bias).max() < 0.1


@pytest.mark.parametrize("steps", [800, 790])
def test_a_normalised_convolution_has_the_batchs_moments_despite_offsets(steps):
    """The filters pass nothing of the offsets, which have 30 dB more power than the signal."""
    x = 30 * random(4, 5, steps + 47, 1) + 1000 * random(4, 5, 1, 1)
    conv, norm = Conv(1, 3, 51, nnx.Rngs(0), stride=4, padding=0), batch_norm(3)
    conv.kernel[...] -= conv.kernel[...].mean(0, keepdims=True)
    found = nnx.jit(lambda block: block(x, nnx.Rngs(0)))(Normalised(conv, norm, jax.nn.relu))

    patches = np.lib.stride_tricks.sliding_window_view(x[..., 0].astype(float), 51, axis=2)
    y = patches[:, :, ::4] @ np.asarray(conv.kernel[:, 0]) + np.asarray(conv.bias[...])
    mean, variance = y.mean((0, 1, 2)), y.var((0, 1, 2))
    np.testing.assert_allclose(norm.mean[...], mean, atol=1e-3)
    np.testing.assert_allclose(norm.variance[...], variance, rtol=1e-3)
    np.testing.assert_allclose(found, np.maximum(y - mean, 0) / np.sqrt(variance), atol=2e-3)


def test_a_pool_passes_on_its_whole_gradient_once_when_values_tie():
    gradient = jax.grad(lambda x: Pool(4)(x, None).sum())(np.ones((1, 1, 8, 2), np.float32))
    np.testing.assert_array_equal(gradient.reshape(2, 4, 2).sum(1), 1)
