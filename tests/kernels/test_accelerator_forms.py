"""What whole networks ask of each accelerator, read from traced programs. None runs on one."""

import jax
import numpy as np
import pytest
from flax import nnx
from jax.extend.core import jaxprs_in_params

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.features import fft_correlations
from jaxsz.kernels.hardware import targeting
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
