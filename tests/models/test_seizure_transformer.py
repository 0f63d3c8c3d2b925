"""SeizureTransformer against its authors' outputs, SciPy's filters, and itself on short input."""

import re

import jax
import numpy as np
import pytest
from flax import nnx
from scipy import signal

from jaxsz import InputError, load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.features.filters import band_pass_and_notch
from jaxsz.models.architecture import Architecture
from jaxsz.models.stock_layers import set_mode

TINY = {"model.width": 2, "model.blocks": 1, "model.layers": 1, "data.montage": "C3,C4,CZ"}
_NORM = {"weight": "scale", "bias": "bias", "running_mean": "mean", "running_var": "var"}


def architecture_of(settings):
    return Architecture(network_spec(load_config("seizure_transformer", settings, demo=False), 2))


def authors_weights(listed):
    """The tensors that the reference outputs were computed with, under our names."""
    for number, entry in enumerate(listed):
        name, shape = entry.split()
        shape = tuple(map(int, shape.split("x")))
        z = np.random.default_rng(number).standard_normal(shape)
        if len(shape) > 1:
            value = z / np.sqrt(np.prod(shape[1:]))
        else:
            value = 1 + 0.1 * abs(z) if name.endswith(("weight", "running_var")) else 0.1 * z
        for old, new in {
            "res_cnn_stack.members": "residual",
            "transformer_encoder.layers": "transformer",
            "decoder_d": "decoder",
            "conv_d": "output",
            "self_attn": "attention",
            "out_proj": "out",
            "linear1": "expand",
            "linear2": "contract",
        }.items():
            name = name.replace(old, new)
        name = re.sub(r"(norm|conv)(\d)", lambda m: f"{m[1]}s.{int(m[2]) - 1}", name)
        place, kind = name.replace(".", "/").rsplit("/", 1)
        if kind.startswith("in_proj"):
            for part, own in zip(("query", "key", "value"), np.split(value, 3), strict=True):
                yield f"{place}/{part}/{'bias' if own.ndim == 1 else 'kernel'}", own.T
        else:
            yield f"{place}/{'kernel' if value.ndim > 1 else _NORM[kind]}", value.T


def test_it_has_the_published_number_of_parameters_and_the_authors_logits(shared):
    reference, architecture = np.load(shared / "reference/baselines.npz"), architecture_of({})
    assert architecture.parameter_count == 37_848_897
    shapes = architecture.shapes
    weights = {name: np.zeros((), "f") for name in shapes if name.endswith("batches")}
    for name, value in authors_weights(reference["transformer_weights"].tolist()):
        weights[name] = value.astype("f").reshape(shapes[name].shape)

    @jax.jit
    def logits(weights, x, mask):
        module = architecture.bind(weights).module
        set_mode(module, training=False)
        return module.logits(x, mask)

    # Noise follows the 768 samples, where the mask must hide it.
    x = np.random.default_rng(0).standard_normal((1, 1000, 19), "f")
    x[0, :768] = reference["dcrnn_input"][:, :768].T / 20
    found = logits(weights, x, np.arange(1000)[None, :, None] < 768)[0, :768]
    np.testing.assert_allclose(found, reference["transformer_logits"], atol=1e-4)


@pytest.mark.parametrize(("rate_hz", "samples"), [(256, 15360), (200, 1001), (64, 1920)])
def test_the_filters_are_scipys(rate_hz, samples):
    x = np.random.default_rng(0).standard_normal((2, 3, samples)).cumsum(-1) / 30 + 1
    edges = ((0.5, 120), "bandpass") if rate_hz > 240 else (0.5, "highpass")
    expected = signal.sosfilt(signal.butter(3, *edges, fs=rate_hz, output="sos"), x)
    for hz in (1, 60)[: 1 + (rate_hz > 120)]:
        expected = signal.lfilter(*signal.iirnotch(hz, 30, fs=rate_hz), expected)
    filtered = jax.jit(lambda x: band_pass_and_notch(x, rate_hz, (0.5, 120), (1, 60)))
    np.testing.assert_allclose(filtered(x.astype("f")), expected, atol=2e-5)


def test_a_short_recording_is_scored_and_trained_on_as_if_the_window_ended_with_it():
    settings = TINY | {"model.standardise": "window", "model.dropout": 0, "data.rate_hz": 100}
    short, long = (architecture_of(settings | {"data.window_s": s}) for s in (1.37, 4))
    weights = jax.device_put(untrained_weights(short))
    x = np.random.default_rng(0).normal(5, 20, (2, 3, 137)).astype("f")

    def outputs(architecture, x):
        network = architecture.bind(weights)
        scored, trained = network(x)[0], network(x, rngs=nnx.Rngs(0))[0]
        return scored[:, :137], trained[:, :137], architecture.statistics(network)

    expected = jax.jit(lambda x: outputs(short, x))(x)
    found = jax.jit(lambda x: outputs(long, x))(np.pad(x, ((0, 0), (0, 0), (0, 263))))
    assert np.ptp(expected[0][..., 1]) > 0.01
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=2e-5), found, expected)


@pytest.mark.parametrize(
    ("key", "value"),
    [("blocks", 8), ("dropout", 1), ("standardise", "day"), ("band_hz", "200,300")],
)
def test_a_setting_that_cannot_work_is_named(key, value):
    with pytest.raises(InputError, match=f"model.{key}"):
        architecture_of(TINY | {f"model.{key}": value})
