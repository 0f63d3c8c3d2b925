"""What whole networks ask of each accelerator, read from traced programs. None runs on one."""

import re

import jax
import numpy as np
import pytest
from flax import nnx
from jax.extend.core import jaxprs_in_params

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.features import fft_correlations
from jaxsz.kernels.convolution_2d import convolve
from jaxsz.kernels.hardware import targeting
from jaxsz.kernels.products import products_in
from jaxsz.models.architecture import Architecture


def operations(jaxpr):
    for equation in jaxpr.eqns:
        is_grouped = equation.params.get("feature_group_count", 1) > 1
        yield "grouped_convolution" if is_grouped else equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from operations(inner)


def traced_for(platform, function, *arguments):
    with targeting(platform):
        return set(operations(jax.make_jaxpr(function)(*arguments).jaxpr))


@pytest.mark.parametrize(
    ("source", "stock"),
    [
        ("hybrid", "conv_general_dilated"),
        ("seizurenet", "reduce_window_sum"),
        ("baseline:resnet50", "reduce_window_max"),
        ("detector:mobilenet_lstm", "grouped_convolution"),
    ],
)
def test_no_family_has_a_custom_gradient_on_a_tpu(source, stock):
    architecture = Architecture(network_spec(load_config(source), 2))
    arguments = architecture.shapes, np.zeros((2, *architecture.input_shape), np.float32)

    def in_training(weights, windows):
        return architecture.bind(weights)(windows, None, nnx.Rngs(0))

    tuned, plain = (traced_for(platform, in_training, *arguments) for platform in ("cpu", "tpu"))
    assert any("custom_vjp" in name for name in tuned)
    assert not any("custom_vjp" in name for name in plain)
    assert stock in plain - tuned


def test_correlations_take_the_stock_eigenvalue_solver_and_no_loop():
    windows = np.zeros((128, 3, 50), np.float32)
    plain = traced_for("cuda", lambda x: fft_correlations(x, 50, 12), windows)
    assert "eigh" in plain
    assert not plain & {"scan", "while"}


def lowered_for_a_gpu(source, precision="default", **settings):
    """The gradient of two stacked folds, as StableHLO."""
    config = load_config(source, settings)
    architecture = Architecture(network_spec(config, 2))
    windows = jax.ShapeDtypeStruct((2, *architecture.input_shape), np.float32)

    def loss(weights, windows):
        network, rngs = architecture.bind(weights), nnx.Rngs(0)
        with products_in("float32"):
            features = network.features(windows, rngs)
        logits, _ = network.classify(network.encode(features, rngs), network.initial_carry(2), rngs)
        return logits.sum(), (logits, architecture.statistics(network))

    def gradient(*arguments):
        with products_in(precision):
            return jax.grad(loss, has_aux=True)(*arguments)

    stacks = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), (architecture.shapes, windows)
    )
    with targeting("cuda"):
        return jax.jit(jax.vmap(gradient)).trace(*stacks).lower(lowering_platforms=("cuda",))


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        ("detector:cnn2d_blstm", {"features.name": "sincnet"}),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                ("hybrid", {}),
                ("dcrnn", {}),
                ("seizurenet", {}),
                ("distill", {}),
                ("seizure_transformer", {}),
                ("detector:mobilenetv3", {}),
                ("custom", {"model.name": "examples.eegnet:EEGNet"}),
            ]
        ),
    ],
)
def test_a_gpu_gets_no_loop_no_grouped_convolution_and_bfloat16_only_inside(source, settings):
    lowered = lowered_for_a_gpu(source, "bfloat16", **settings)
    text = lowered.as_text()
    assert set(re.findall(r"_group_count = (\d+)", text)) <= {"1"}
    assert "stablehlo.while" not in text and "select_and_scatter" not in text
    assert re.search(r"stablehlo.(dot_general|convolution).*-> tensor<\S*bf16>", text)
    assert {x.dtype for x in jax.tree.leaves(lowered.out_info)} == {np.dtype(np.float32)}


def test_a_gpus_strided_shortcut_is_no_product():
    """XLA's fusion of that product for Triton aborts the process in JAX 0.11.2."""
    x, kernel = np.zeros((20, 32, 32, 16), np.float32), np.zeros((1, 1, 16, 32), np.float32)
    found = traced_for("cuda", lambda x, kernel: convolve(x, kernel, stride=2), x, kernel)
    assert "conv_general_dilated" in found and "dot_general" not in found
