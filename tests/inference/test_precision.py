"""What each precision asks of an accelerator, read from lowered programs. None runs on one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxsz import InputError
from jaxsz.data.grids import Grid
from jaxsz.deployment.onnx import reference_outputs
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.inference.batching import Layout
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.forward import encode
from jaxsz.kernels import products
from jaxsz.kernels.hardware import targeting
from jaxsz.models.architecture import Architecture
from jaxsz.models.network import Network, NetworkSpec
from jaxsz.models.registry import NETWORKS, Registered

WINDOWS = np.random.default_rng(0).standard_normal((8, 4, 16), np.float32)
RESTART = np.ones((1, 8), bool)


class Stock(Network):
    """One product of each kind, and a transform that names no precision."""

    def __init__(self, spec, rngs):
        self.convolution = nnx.Conv(16, 8, 3, rngs=rngs)
        self.linear = nnx.Linear(8, 8, rngs=rngs)
        self.kernel = nnx.Param(jnp.full((8, 8), 0.1))

    def features(self, windows, rngs):
        return windows @ np.tri(16, dtype=np.float32)

    def encode(self, features, rngs):
        x, kernel = self.linear(self.convolution(features)), self.kernel[...]
        x = products.matmul(jnp.einsum("blc,cd->bld", x, kernel), kernel)
        layout = "NWC", "WIO", "NWC"
        return products.xla_convolution(x, kernel[None], (1,), "SAME", dimension_numbers=layout)

    def classify(self, encoded, carry, rngs):
        return encoded.mean(1)[:, :2], carry


@pytest.fixture
def stock(monkeypatch):
    monkeypatch.setitem(NETWORKS, "stock", Registered(Stock, "custom", 2))
    architecture = Architecture(NetworkSpec("stock", ("CZ",) * 4, 16, 16, 2))
    return architecture, untrained_weights(architecture)


def lowered_gradient(stock, precision, platform):
    architecture, weights = stock

    def gradient(weights, windows):
        with products.products_in(precision):
            return jax.grad(lambda w: (encode(architecture.bind(w), windows) ** 2).sum())(weights)

    with targeting(platform):
        exported = jax.export.export(jax.jit(gradient), platforms=[platform])(weights, WINDOWS)
    return exported.mlir_module()


def asked_of_products(module):
    """For each product and convolution in turn: `bf16`, `HIGHEST`, `HIGH` or `DEFAULT`."""
    lines = re.findall(r"stablehlo.(?:dot_general|convolution)\b.*", module)
    marks = "bf16", "HIGHEST", "HIGH"
    return [next((mark for mark in marks if mark in line), "DEFAULT") for line in lines]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("precision", "users", "asked"),
    [
        ("float32", None, "HIGHEST"),
        ("float32", "bfloat16", "HIGHEST"),
        ("default", None, "DEFAULT"),
        ("default", "high", "HIGH"),
        ("bfloat16", "highest", "bf16"),
    ],
)
def test_layers_and_gradients_follow_the_precision_and_features_do_not(
    stock, platform, precision, users, asked
):
    with jax.default_matmul_precision(users):
        features, *layers = asked_of_products(lowered_gradient(stock, precision, platform))
    assert features == "HIGHEST"
    assert layers == [asked] * (3 * 5 - 1)  # The first layer's input needs no gradient.


def test_float32_asks_nothing_of_the_cpu(stock):
    with jax.default_matmul_precision("BF16_BF16_F32"):
        assert set(asked_of_products(lowered_gradient(stock, "float32", "cpu"))) == {"DEFAULT"}


def test_default_finds_the_users_setting_inside_another_precision(stock):
    with jax.default_matmul_precision("high"), products.products_in("bfloat16"):
        assert set(asked_of_products(lowered_gradient(stock, "default", "cuda"))[1:]) == {"HIGH"}


def test_saved_folds_follow_a_change_in_the_users_setting(stock):
    folds, inputs = NetworkFolds(stock[0], [stock[1]], "default"), (WINDOWS[None], RESTART)
    for users, asked in [(None, "DEFAULT"), ("high", "HIGH")]:
        with jax.default_matmul_precision(users):
            scorer = folds.scorer(Layout(1, 8))
        lowered = scorer.program.lower(scorer.turns[0], *inputs, scorer.carries[0])
        assert set(asked_of_products(lowered.as_text())[1:]) == {asked}


def test_the_reference_for_onnx_is_exact_where_the_live_model_rounds(stock):
    architecture, weights = stock
    exact = jax.nn.softmax(architecture.bind(weights)(WINDOWS)[0])
    folds = NetworkFolds(architecture, [weights], "bfloat16")
    (rounded,) = folds.scorer(Layout(1, 8))(WINDOWS[None], RESTART)
    with targeting("cuda"), jax.default_matmul_precision("BF16_BF16_F32"):
        (reference,) = reference_outputs(folds, Grid(16, 16, 16), WINDOWS[None])
    assert np.abs(reference - exact).max() < 1e-6 < np.abs(rounded - exact).max()


def test_an_unknown_precision_lists_the_known():
    with pytest.raises(InputError, match="default"), products.products_in("tf32"):
        pass
