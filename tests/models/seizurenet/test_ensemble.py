import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.errors import InputError
from jaxsz.features.fft import fft_magnitudes
from jaxsz.features.saliency import as_image
from jaxsz.kernels import dense_loop
from jaxsz.kernels.hardware import targeting
from jaxsz.models.architecture import Architecture, weights_of
from jaxsz.models.seizurenet import densenet, ensemble
from jaxsz.models.seizurenet.densenet import Size

# Neither member is the larger in every respect, so both are padded.
ONE_BLOCK = (Size((2,), 2, 4), Size((1,), 3, 2))
TWO_BLOCKS = (Size((1, 3), 2, 4), Size((2, 1), 3, 2))
PARTLY_ALIKE = (Size((1, 3), 2, 4), Size((1, 2), 2, 4))
IMAGES = np.random.default_rng(0).random((4, 2, 16, 16, 3), np.float32)


def architecture(**options):
    spec = network_spec(load_config("seizurenet", demo=False), 7)
    return Architecture(dataclasses.replace(spec, options=spec.options | options))


@pytest.fixture
def tiny(monkeypatch):
    """Builds an ensemble of two tiny members, with weights that are nothing like their start."""

    def build(sizes=ONE_BLOCK, **options):
        monkeypatch.setitem(ensemble.SIZES, "tiny", sizes)
        settings = {"f_max_hz": [24, 96], "step_s": [1, 0.5], "dropout": 0, "image_size": 32}
        built = architecture(size="tiny", **settings | options)
        draw, weights = np.random.default_rng(1), {}
        for name, value in built.shapes.items():
            low = -1 if name.endswith(("kernel", "stem", "squeeze", "transition")) else 0.2
            weights[name] = draw.uniform(low, 1, value.shape).astype(np.float32)
            weights[name] *= not name.endswith("batches")
        return built, jax.device_put(weights)

    return build


def plain_densenet(weights, sizes, member, x, training, activation):
    """The textbook network, in which each layer normalises the concatenation that it reads."""

    def get(name):
        return weights[f"members/{member}/{name}"]

    def conv(x, kernel, stride=1):
        padding, layout = [(len(kernel) // 2,) * 2] * 2, ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(x, kernel, (stride,) * 2, padding, None, None, layout)

    def pool(x, size):
        padding = [(0, 0), (size % 2,) * 2, (size % 2,) * 2, (0, 0)]
        total = jax.lax.reduce_window(
            x, 0.0, jax.lax.add, (1, size, size, 1), (1, 2, 2, 1), padding
        )
        return total / size**2

    def activated(x, affine, running):
        mean, variance = (x.mean((0, 1, 2)), x.var((0, 1, 2))) if training else running
        return activation((x - mean) / jnp.sqrt(variance + 1e-5) * affine[0] + affine[1])

    x = pool(activated(conv(x, get("stem"), 2), get("affine"), get("moments")), 3)
    for index, depth in enumerate(sizes[member].depths):
        block = f"blocks/{index}/"
        if index:
            x = pool(x @ get(block + "transition"), 2)
        running, rows = get(block + "moments"), slice(0)
        for layer in range(depth):
            rows = slice(rows.stop, rows.stop + x.shape[-1])
            y = activated(x, get(block + "affine")[:, rows], running) @ get(block + "squeeze")[rows]
            y = activated(
                y, get(block + "inner_affine")[layer], get(block + "inner_moments")[layer]
            )
            x = jnp.concatenate([x, conv(y, get(block + "kernel")[layer])], axis=-1)
            running = jnp.concatenate([running, get(block + "new_moments")[layer]], axis=-1)
        x = activated(x, get(block + "exit_affine"), running)
    return x.mean((1, 2))


def with_gradients(run):
    """Compiles `run(weights) -> (embeddings, extra)` to return `(gradients, its result)`."""

    def loss(weights):
        embeddings, extra = run(weights)
        return jnp.sin(3 * embeddings).sum(), (embeddings, extra)

    unoptimised = {"xla_backend_optimization_level": 0}
    return jax.jit(jax.grad(loss, has_aux=True), compiler_options=unoptimised)


@pytest.mark.parametrize(
    ("sizes", "members_run", "platform", "activation"),
    [
        (ONE_BLOCK, "stacked", "cpu", jax.nn.relu),
        pytest.param(TWO_BLOCKS, "stacked", "cpu", jax.nn.gelu, marks=pytest.mark.slow),
        pytest.param(TWO_BLOCKS, "in_turn", "cpu", jax.nn.relu, marks=pytest.mark.slow),
        pytest.param(TWO_BLOCKS, "stacked", "cuda", jax.nn.softplus, marks=pytest.mark.slow),
        pytest.param(PARTLY_ALIKE, "stacked", "cuda", jax.nn.relu, marks=pytest.mark.slow),
        pytest.param(TWO_BLOCKS, "in_turn", "tpu", jax.nn.relu, marks=pytest.mark.slow),
    ],
)
def test_each_member_equals_the_plain_network_built_alone(
    tiny, sizes, members_run, platform, activation, monkeypatch
):
    monkeypatch.setattr(dense_loop, "_SIDE_FORWARDS", 4)
    monkeypatch.setattr(dense_loop, "_SIDE_BACKWARDS", 4)
    monkeypatch.setattr(densenet, "ACTIVATION", activation)
    built, weights = tiny(sizes, members_run=members_run)

    @with_gradients
    def run(weights):
        network = built.bind(weights)
        before = network.encode(IMAGES, None)
        return network.encode(IMAGES, nnx.Rngs(0)), (before, weights_of(network))

    @with_gradients
    def run_alone(weights):
        return [
            jnp.hstack(
                [
                    plain_densenet(weights, sizes, i, IMAGES[:, i], training, activation)
                    for i in range(2)
                ]
            )
            for training in (True, False)
        ]

    with targeting(platform):
        gradients, (found, (inferred, updated)) = run(weights)
    expected_gradients, (expected, expected_inferred) = run_alone(weights)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_allclose(inferred, expected_inferred, rtol=1e-4, atol=1e-4)
    for name in built.parameter_names:
        assert np.asarray(expected_gradients[name]).any() or name.startswith("outputs")
        np.testing.assert_allclose(gradients[name], expected_gradients[name], atol=2e-4, rtol=1e-3)

    # The first batch's moments become the running ones, so inference now repeats training.
    _, (_, inferred_again) = run_alone(updated)
    np.testing.assert_allclose(inferred_again, found, atol=1e-4)


@pytest.mark.slow
def test_the_gradient_sees_the_dropout_mask_of_the_forward_pass(tiny):
    built, weights = tiny(dropout=0.5, members_run="stacked")
    name = "members/0/blocks/0/kernel"

    @jax.jit
    @jax.value_and_grad
    def loss(kernel, seed):
        return (
            built.bind(weights | {name: kernel})
            .encode(IMAGES, nnx.Rngs(jax.random.key(seed)))
            .sum()
        )

    value, gradient = loss(weights[name], 0)
    step = 3e-3 * gradient / np.linalg.norm(gradient)
    change = loss(weights[name] + step, 0)[0] - loss(weights[name] - step, 0)[0]
    assert change == pytest.approx(2 * np.vdot(step, gradient), rel=0.05)
    assert loss(weights[name], 1)[0] != value


def test_the_full_size_stores_the_published_parameters_and_no_padding():
    """With no padding among the weights, neither Adam nor L2 can move it."""
    full = architecture(members_run="stacked")
    sizes = [0, 0, 0]
    for name in full.parameter_names:
        sizes[int(name.split("/")[1])] += full.shapes[name].size
    assert sizes == [6_961_031, 12_496_135, 26_487_463]
    assert full.parameter_count == 45_944_629


def test_logits_are_the_mean_of_the_members(tiny):
    built, weights = tiny()
    first, second = (
        np.ones((1, len(weights[f"outputs/{i}/kernel"])), np.float32) * (i + 1) for i in range(2)
    )
    logits, _ = jax.jit(lambda x: built.bind(weights).classify(x, None, None))(
        np.hstack([first, second])
    )
    members = [
        x @ weights[f"outputs/{i}/kernel"] + weights[f"outputs/{i}/bias"]
        for i, x in enumerate([first, second])
    ]
    np.testing.assert_allclose(logits, np.mean(members, axis=0), atol=1e-5)


def test_each_member_has_its_own_limit_and_training_window(tiny):
    built, weights = tiny(maps="ft")
    network = built.bind(weights)
    windows = np.random.default_rng(0).normal(size=(2, 2, 20, 250)).astype(np.float32)
    own, shared = network.features(windows, None), network.features(windows[:, 0], None)
    assert network.training_shifts == (250, 125)
    for member, f_max_hz in enumerate([24, 96]):
        for found, seen in [(own, windows[:, member]), (shared, windows[:, 0])]:
            expected = as_image(fft_magnitudes(seen, 250.0, f_max_hz)[:, None], 32)
            np.testing.assert_allclose(found[:, member], expected, atol=1e-6)


def test_without_sampling_the_members_share_a_limit_and_all_windows(tiny):
    built, weights = tiny(sampling=False)
    network = built.bind(weights)
    assert (network.f_max_hz, network.training_shifts) == ((48, 48), ())


@pytest.mark.parametrize(
    ("source", "settings", "limits"),
    [
        ("seizurenet", {}, (48, 24, 96)),
        ("seizurenet", {"features.f_max_hz": 24}, (24, 12, 48)),
        ("seizurenet", {"features.f_max_hz": 96}, (96, 48, 125)),
        ("seizurenet", {"features.f_max_hz": 12, "model.f_max_hz": "64,24,96"}, (64, 24, 96)),
        ("distill", {"features.f_max_hz": 24}, (48, 24, 96)),  # That limit is the student's.
    ],
)
def test_the_members_limits_follow_that_of_the_features_unless_given(source, settings, limits):
    spec = network_spec(load_config(source, settings), 7)
    built = Architecture(dataclasses.replace(spec, name="seizurenet"))
    assert built.bind(built.shapes).f_max_hz == limits


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": "smal"}, "Did you mean 'small'"),
        ({"members_run": "vmap"}, "model.members_run"),
        ({"maps": "s1"}, "model.maps"),
        ({"image_size": 48}, "model.image_size"),
        ({"dropout": 1}, "model.dropout"),
        ({"f_max_hz": (24, 48)}, "3 numbers above 0, one per member"),
        ({"f_max_hz": (24, 48, 200)}, "from 1 to 125"),
        ({"step_s": (1, 1, 1e-4)}, "at least one sample"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        architecture(**options)
