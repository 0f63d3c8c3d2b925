import jax
import numpy as np
import optax
import pytest
from flax import nnx
from jax.flatten_util import ravel_pytree

from jaxsz.errors import InputError
from jaxsz.models.detectors import DETECTORS
from jaxsz.models.detectors.extractors import EXTRACTORS
from jaxsz.models.network import NetworkSpec

PARAMETERS = {
    "cnn2d_lstm": 1_540_930,
    "cnn2d_blstm": 1_936_194,
    "resnet_lstm": 3_937_218,
    "resnet_dilation_lstm": 3_937_218,
    "mobilenet_lstm": 1_360_138,
    "cnn1d_lstm": 1_602_946,
    "cnn1d_blstm": 1_998_210,
    "resnet18": 5_206_082,
    "mobilenetv3": 4_134_986,
    "alexnet": 31_965_506,
    "densenet": 1_209_362,
    "chrononet": 124_189,
    "tdnn_lstm": 668_574,
    "feature_transformer": 1_400_010,
    "guided_transformer": 1_400_014,
}
PAIRS = tuple(f"E{index}-E{index + 1}" for index in range(20))
ELECTRODES = ("FP1", "F3", "T3", "FC5", "OZ")
WITHOUT_DOWNSAMPLED = ("resnet_dilation_lstm", "chrononet", "tdnn_lstm")


def build(name, features="raw", leads=PAIRS, samples=800, classes=2, rate_hz=200, **options):
    options = {"scramble": False} | options
    spec = NetworkSpec(name, leads, rate_hz, samples, classes, {"name": features}, options)
    return DETECTORS[name](spec, nnx.Rngs(0))


def outline(*args, **kwargs):
    return nnx.eval_shape(lambda: build(*args, **kwargs))


def check_shapes(name, features, leads, samples):
    def forward():
        network = build(name, features, leads, samples, classes=3)
        windows = jax.numpy.zeros((2, len(leads), samples + 2 * network.context_samples))
        logits, carry = network(windows)
        assert carry.shape == (2, network.carry_size)
        return logits

    assert jax.eval_shape(forward).shape == (2, 3)


def usual_features(name):
    return "sincnet" if name == "tdnn_lstm" else "raw"


def test_names_are_in_the_order_of_the_paper():
    assert list(DETECTORS) == list(PARAMETERS)


@pytest.mark.parametrize("name", DETECTORS)
def test_parameter_counts(name):
    assert outline(name, usual_features(name)).parameter_count() == PARAMETERS[name]


@pytest.mark.parametrize(
    ("features", "count", "steps"),
    [
        ("raw", 1_540_930, 13),
        ("sincnet", 1_547_102, 13),
        ("stft", 1_802_626, 12),
        ("bands", 1_547_074, 13),
        ("lfcc", 1_548_418, 3),
        ("downsampled", 1_540_930, 25),
    ],
)
def test_cnn2d_lstm_by_extractor(features, count, steps):
    network = outline("cnn2d_lstm", features)
    assert network.parameter_count() == count
    convolutions = network.encoder.layers[0]
    assert convolutions.length(EXTRACTORS[features].length(800)) == steps


@pytest.mark.parametrize(
    ("name", "features", "leads", "samples"),
    [
        ("cnn1d_blstm", "stft", ELECTRODES, 200),
        ("cnn1d_lstm", "downsampled", PAIRS[:1], 333),
        ("resnet_dilation_lstm", "lfcc", PAIRS[:2], 2400),
        ("alexnet", "bands", ELECTRODES, 501),
        ("chrononet", "sincnet", ELECTRODES, 201),
        ("guided_transformer", "raw", ELECTRODES, 1111),
    ],
)
def test_other_montages_windows_and_extractors(name, features, leads, samples):
    check_shapes(name, features, leads, samples)


@pytest.mark.slow
@pytest.mark.parametrize("features", EXTRACTORS)
@pytest.mark.parametrize("name", DETECTORS)
def test_every_detector_with_every_extractor(name, features):
    if features == "downsampled" and name in WITHOUT_DOWNSAMPLED:
        with pytest.raises(InputError, match=f"{name} cannot take"):
            outline(name, features)
    else:
        check_shapes(name, features, ELECTRODES, 803)


@pytest.mark.parametrize(
    ("name", "features", "least"),
    [("alexnet", "raw", 175), ("chrononet", "lfcc", 210), ("tdnn_lstm", "sincnet", 15)],
)
def test_a_short_window_is_refused_with_the_least_that_works(name, features, least):
    with pytest.raises(InputError, match=f"too short for {name}.* {least / 200} or more"):
        outline(name, features, ELECTRODES, least - 1)
    check_shapes(name, features, ELECTRODES, least)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": "band"}, "Did you mean 'bands'"),
        ({"features": "bands", "rate_hz": 256}, "defined at 200 Hz"),
        ({"features": "downsampled"}, "chrononet cannot take"),
    ],
)
def test_unusable_extractors_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        outline("chrononet", **options)


def test_scrambling_reads_time_major_samples_as_lead_major():
    windows = np.arange(2 * 16, dtype=np.float32).reshape(1, 2, 16, 1)
    for scramble, expected in ((False, windows[0, :, :, 0]), (True, windows[0].T.reshape(2, 16))):
        network = outline("chrononet", leads=PAIRS[:2], samples=16, scramble=scramble)
        as_channels, reorder = network.encoder.layers[0], network.encoder.layers[1]
        np.testing.assert_array_equal(reorder(as_channels(windows), None)[0, 0].T, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", DETECTORS)
def test_each_detector_overfits_a_small_batch(name):
    leads = PAIRS[:3]
    graph, weights, statistics = nnx.split(
        nnx.jit(lambda: build(name, usual_features(name), leads, samples=200))(), nnx.Param, ...
    )
    samples = 200 + 2 * EXTRACTORS[usual_features(name)].context_samples
    windows = 30 * np.random.default_rng(0).standard_normal((6, len(leads), samples), np.float32)
    labels = np.arange(6) % 2
    # At one rate for all, unguided attention can collapse before its tiny head has grown.
    head_rate, rate = (1e-2, 1e-4) if name == "feature_transformer" else (1e-3, 1e-3)
    rates = jax.tree.map_with_path(
        lambda path, leaf: np.full_like(leaf, head_rate if path[0].key == "head" else rate), weights
    )
    optimiser = optax.adam(1.0)

    def loss(weights, key):
        network = nnx.merge(graph, weights, statistics, copy=True)
        logits, _ = network(windows, None, nnx.Rngs(dropout=key))
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    value_and_gradients = jax.jit(jax.value_and_grad(loss))
    flat, unflatten = ravel_pytree(weights)
    state, flat_rates = optimiser.init(flat), ravel_pytree(rates)[0]
    for step in range(300):
        value, gradients = value_and_gradients(unflatten(flat), jax.random.key(step))
        # ChronoNet's logits lie within ±1, so its loss cannot fall below 0.127.
        if value < 0.2:
            return
        updates, state = optimiser.update(ravel_pytree(gradients)[0], state)
        flat += flat_rates * updates
    pytest.fail(f"the loss is still {value:.3f}")
