import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxsz import InputError
from jaxsz.kernels.hardware import targeting
from jaxsz.models.architecture import Architecture
from jaxsz.models.bilinear.convlstm import ConvLSTM
from jaxsz.models.bilinear.heads import BilinearPooling
from jaxsz.models.network import NetworkSpec

RNG = np.random.default_rng(0)


@pytest.fixture(params=["cpu", "cuda", "tpu"])
def either_form(request):
    with targeting(request.param):
        yield


def plain_convlstm(x, input_kernel, recurrent_kernel, bias, xp=np):
    def convolve(rows, kernel):
        return sum(rows[tap : len(rows) - 4 + tap] @ kernel[tap] for tap in range(5))

    def gate(z):
        return xp.clip(0.2 * z + 0.5, 0, 1)

    hidden = cell = xp.zeros((x.shape[1] - 4, x.shape[2], len(bias) // 4))
    outputs = []
    for frame in x:
        padded = xp.pad(hidden, ((2, 2), (0, 0), (0, 0)))
        z = convolve(frame, input_kernel) + convolve(padded, recurrent_kernel) + bias
        i, f, g, o = xp.split(z, 4, axis=-1)
        cell = gate(f) * cell + gate(i) * xp.tanh(g)
        hidden = gate(o) * xp.tanh(cell)
        outputs.append(hidden)
    return xp.stack(outputs)


def test_convlstm_equals_a_plain_cell_in_outputs_and_gradients(either_form):
    layer = ConvLSTM(3, 6, nnx.Rngs(0))
    x = RNG.normal(scale=4, size=(4, 16, 2, 3)).astype(np.float32)
    names = ("input_kernel", "recurrent_kernel", "bias")
    weights = [np.asarray(getattr(layer, name)[...], float) for name in names]
    np.testing.assert_allclose(layer(x), plain_convlstm(x, *weights), atol=2e-5)

    ours = nnx.jit(nnx.grad(lambda layer: jnp.sum(layer(x) ** 2)))(layer)
    plain = jax.jit(jax.grad(lambda w: jnp.sum(plain_convlstm(x, *w, xp=jnp) ** 2)))(weights)
    for name, expected in zip(names, plain, strict=True):
        np.testing.assert_allclose(ours[name][...], expected, atol=1e-3)


def test_convlstm_starts_with_an_orthogonal_kernel_and_an_open_forget_gate():
    layer = ConvLSTM(3, 6, nnx.Rngs(0))
    kernel = layer.recurrent_kernel[...].reshape(30, 24)
    np.testing.assert_allclose(kernel.T @ kernel, np.eye(24), atol=1e-5)
    assert layer.bias[...].tolist() == [0] * 6 + [1] * 6 + [0] * 12


def test_both_normalisations_of_bilinear_pooling():
    u, v = RNG.normal(size=(2, 5, 12, 64)).astype(np.float32)
    phi = np.stack([(a.T @ b / 12).ravel() for a, b in zip(u, v, strict=True)])
    root = np.sign(phi) * np.sqrt(np.abs(phi))
    unit = root / np.linalg.norm(root, axis=1, keepdims=True)
    np.testing.assert_allclose(BilinearPooling("sqrt_l2")(u, v, None), unit, atol=1e-5)
    standard = (phi - phi.mean(0)) / np.sqrt(phi.var(0) + 1e-3)
    np.testing.assert_allclose(
        BilinearPooling("batch_norm")(u, v, nnx.Rngs(0)), standard, atol=1e-4
    )


def test_signed_root_has_a_finite_gradient_at_zero():
    pooling = BilinearPooling("sqrt_l2")
    assert np.isfinite(jax.grad(lambda u: pooling(u, u, None).sum())(jnp.zeros((1, 12, 64)))).all()


@pytest.mark.parametrize(
    ("name", "count"),
    {
        "cnn": 260_078,
        "rnn": 821_806,
        "bcnn": 1_120_238,
        "brnn": 1_681_966,
        "hybrid": 1_743_124,
    }.items(),
)
def test_parameter_counts_equal_the_authors_code(name, count):
    spec = NetworkSpec(name, ("CZ",) * 19, 250, 250, 8, options={"normalisation": "batch_norm"})
    assert Architecture(spec).parameter_count == count


def test_a_window_that_the_two_streams_cannot_share_is_explained():
    with pytest.raises(InputError, match="225 to 256 samples"):
        Architecture(NetworkSpec("hybrid", ("CZ",), 250, 500, 2))
