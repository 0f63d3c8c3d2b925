"""The accelerator form of every family lowers for GPUs and TPUs. Nothing here runs on one."""

import re

import jax
import numpy as np
import pytest

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.inference.batching import Layout
from jaxsz.inference.folds import NetworkFolds
from jaxsz.kernels.hardware import targeting
from jaxsz.models.registry import NETWORKS
from jaxsz.training.stages import outline_programs

FAMILIES = {
    "hybrid": {},
    "detector:cnn2d_lstm": {"features.name": "bands"},
    "distill:joint": {},  # SeizureNet and its student.
    "baseline:resnet50": {},
}
OTHERS = [entry.config for entry in NETWORKS.values() if entry.config not in FAMILIES]
QUICK = [*((source, "cuda") for source in FAMILIES), ("hybrid", "tpu")]
CASES = [
    pytest.param(source, form, marks=[pytest.mark.slow] * ((source, form) not in QUICK))
    for source in [*FAMILIES, *OTHERS]
    for form in ("cuda", "tpu")
]


@pytest.fixture
def platform(request):
    with targeting(request.param):
        yield request.param


@pytest.mark.parametrize(("source", "platform"), CASES, indirect=["platform"])
def test_update_and_inference_lower_without_host_callbacks(source, platform):
    config = load_config(source, {"train.precision": "bfloat16", **FAMILIES.get(source, {})})
    *_, program = outline_programs(config, network_spec(config, 2)).values()
    architecture = program.architecture
    weights = {name: np.zeros(x.shape, x.dtype) for name, x in architecture.shapes.items()}
    run, (prepared,), carry = NetworkFolds(architecture, [weights]).forward(Layout(1, 1))
    window = np.zeros((1, 1, *architecture.input_shape), np.float32)
    steps = {
        program.updates: program.outline(folds=2),
        jax.jit(run): (prepared, window, np.ones((1, 1), bool), carry),
    }
    for step, arguments in steps.items():
        module = jax.export.export(step, platforms=[platform])(*arguments).mlir_module()
        assert not re.search(r"custom_call @\w*callback|stablehlo.(send|recv|outfeed)", module)
        if platform == "tpu":  # A GPU's forms turn many convolutions into products.
            assert ("stablehlo.convolution" in module) == (source not in ("causal", "dcrnn"))
        assert ("bf16" in module) == (step is program.updates)
        products = re.findall(r"stablehlo.(?:dot_general|convolution)\b.*", module)
        assert products
        for line in products:
            assert "HIGHEST" in line or (step is program.updates and "bf16" in line)
