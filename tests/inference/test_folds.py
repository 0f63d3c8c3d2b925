import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz import InputError
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.inference.batching import Layout
from jaxsz.inference.flops import count_flops
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.hoisting import hoist
from jaxsz.kernels.products import matmul, products_in
from jaxsz.models.architecture import Architecture
from jaxsz.models.network import NetworkSpec

RNG = np.random.default_rng(0)


def test_hoisting_leaves_only_the_work_that_depends_on_the_input():
    def function(weights, x):
        square = weights["a"] @ weights["a"]
        wide = jnp.broadcast_to(2 * weights["b"], (50, 3))
        return {"y": x @ square + wide + jnp.ones((50, 3)), "b": weights["b"], "sum": square.sum()}

    x = RNG.standard_normal((50, 3), np.float32)
    first, second = (
        {name: RNG.standard_normal(shape, np.float32) for name, shape in shapes.items()}
        for shapes in [{"a": (3, 3), "b": (3,), "unused": (7,)}] * 2
    )
    prepare, run = hoist(function, first, x)
    for weights in (first, second):
        prepared = prepare(weights)
        for name, expected in function(weights, x).items():
            np.testing.assert_allclose(run(prepared, x)[name], expected, atol=1e-5)
    assert sorted(array.size for array in prepared) == [1, 3, 3, 9]
    assert count_flops(run, prepared, x) == 2 * 50 * 3 * 3


def _refuse(*_, **__):
    raise TypeError("changed")


@pytest.mark.parametrize(
    ("name", "changed"),
    [("ClosedJaxpr", _refuse), ("jaxpr_as_fun", lambda _: _refuse), ("Literal", None)],
)
def test_a_program_that_cannot_be_split_runs_whole_at_its_precision(
    monkeypatch, capsys, name, changed
):
    def function(weights, x):
        return {"y": matmul(x, weights["a"] @ weights["a"])}

    weights, x = {"a": RNG.standard_normal((3, 3), np.float32)}, RNG.random((50, 3), np.float32)
    monkeypatch.setattr(jax.extend.core, name, changed)
    with products_in("bfloat16"):
        prepare, run = hoist(function, weights, jax.ShapeDtypeStruct(x.shape, x.dtype))
        rounded = function(weights, x)["y"]
    assert "could not be split off" in capsys.readouterr().err
    assert count_flops(run, prepare(weights), x) == 2 * (50 + 3) * 3 * 3
    np.testing.assert_allclose(run(prepare(weights), x)["y"], rounded, atol=1e-5)
    assert np.abs(rounded - function(weights, x)["y"]).max() > 1e-3


def test_side_effects_survive_hoisting(capsys):
    seen = []

    def function(weights, x):
        jax.debug.callback(seen.append, weights)
        return 2 * weights + x

    prepare, run = hoist(function, np.float32(3), np.float32(1))
    prepared = prepare(np.float32(3))
    assert [run(prepared, np.float32(x)) for x in (1, 2)] == [7, 8]
    jax.effects_barrier()
    assert seen == [3, 3] and not capsys.readouterr().err


@pytest.fixture(scope="module")
def detector():
    architecture = Architecture(
        NetworkSpec("cnn2d_lstm", ("CZ",) * 8, 200, 800, 2, {"name": "raw"})
    )
    return architecture, [untrained_weights(architecture)]


def test_bfloat16_changes_probabilities_a_little_and_float32_equals_the_network(detector):
    architecture, folds = detector
    windows = 30 * RNG.standard_normal((3, 8, 800), np.float32)
    logits, _ = jax.jit(lambda weights: architecture.bind(weights)(windows))(folds[0])
    change = {}
    for precision in ("float32", "bfloat16"):
        scorer = NetworkFolds(architecture, folds, precision).scorer(Layout(1, 3))
        (output,) = scorer(windows[None], np.ones((1, 3), bool))
        assert output.dtype == scorer.carries[0].dtype == np.float32
        change[precision] = np.abs(output - jax.nn.softmax(logits)).max()
    assert change["float32"] < 2e-6 < change["bfloat16"] < 5e-3


def test_an_unknown_precision_is_explained(detector):
    with pytest.raises(InputError, match="bfloat16"):
        NetworkFolds(*detector, precision="float16")


def test_flops_count_one_branch_in_each_step_of_a_loop():
    branches = [lambda x: x @ x, lambda x: x[:, :1] @ x[:1]]

    def function(x):
        return jax.lax.map(lambda index: jax.lax.switch(index, branches, x), np.arange(2))

    assert count_flops(function, np.ones((3, 3))) == 2 * 3 * 3 * (3 + 1)


def test_flops_leave_out_a_product_that_nothing_reads():
    assert count_flops(lambda x: (x @ x.T, x.T @ x)[0], np.ones((2, 5))) == 2 * 2 * 2 * 5
