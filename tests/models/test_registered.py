"""What every registered network must do, at the size of its config's demo on two leads."""

import jax
import numpy as np
import optax
import pytest
from flax import nnx

from jaxsz import load_model
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec, windowing_of
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.inference.batching import Layout
from jaxsz.inference.card import FoldCard, ModelCard
from jaxsz.inference.model import save_model
from jaxsz.models.architecture import Architecture
from jaxsz.models.registry import NETWORKS
from jaxsz.scoring.alarms import AlarmRule

# Compiling gradients takes many seconds for each network, so the others carry the slow marker.
QUICK = {"hybrid", "causal", "cnn2d_lstm", "cnn1d_blstm", "chrononet", "alexnet", "tdnn_lstm"}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in NETWORKS],
)
def test_shapes_gradients_jit_and_storage(name, tmp_path):
    one_side = {"data.montage": "FP1-F7,F7-T3,T3-T5", "augment.mirror": 0}
    config = load_config(NETWORKS[name].config, one_side)
    assert config.model.name == name
    classes = 2 if config.task == "detection" else 3
    spec = network_spec(config, classes, types=2 * NETWORKS[name].tells_types)
    architecture, rng = Architecture(spec), np.random.default_rng(0)
    outputs = classes + spec.types + 3 * architecture.any_leads
    assert jax.eval_shape(architecture.initialise, jax.random.key(0)) == architecture.shapes
    # Unlike initial weights, these have no zero that would hide a path from the gradient.
    weights = jax.device_put(untrained_weights(architecture))
    windows = rng.normal(scale=20, size=(4, *architecture.input_shape)).astype(np.float32)
    carry = rng.uniform(0, 0.5, size=(4, architecture.carry_size)).astype(np.float32)

    def loss(parameters):
        logits, new_carry = architecture.bind(weights | parameters)(windows, carry, nnx.Rngs(0))
        if architecture.scores_samples:
            assert logits.shape[1] == spec.window_samples
            logits = logits.mean(axis=1)
        assert (logits.shape, new_carry.shape) == ((4, outputs), carry.shape)
        return optax.softmax_cross_entropy_with_integer_labels(
            logits, np.arange(4) % outputs
        ).mean()

    gradients = jax.jit(jax.grad(loss))({key: weights[key] for key in architecture.parameter_names})
    assert [key for key, x in gradients.items() if not np.isfinite(x).all()] == []
    # A batch norm subtracts the bias of the convolution before it, whose gradient is then 0.
    cancelled = {key.replace("/1/mean", "/0/bias") for key in weights if key.endswith("/1/mean")}
    assert {key for key, x in gradients.items() if not np.any(x)} <= cancelled

    grid = windowing_of(config, architecture)
    card = ModelCard(
        architecture.spec, "type", ("a", "b", "c")[:classes], "corpus", grid, 0, AlarmRule(), True,
        "tusz", "none", (FoldCard([1, 1, 1], [], None),),
    )  # fmt: skip
    save_model(tmp_path, card, [weights])
    scorer = load_model(tmp_path).folds.scorer(Layout(1, 4), alone=True)
    (loaded,) = scorer(windows[None], np.ones((1, 4), bool))
    logits, _ = jax.jit(lambda weights: architecture.bind(weights)(windows))(weights)
    assert np.isfinite(loaded).all()
    expected = jax.nn.softmax(logits[..., :classes])
    np.testing.assert_allclose(loaded[..., :classes], expected, atol=1e-4)
