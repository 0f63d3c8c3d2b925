"""The user's own module behind the trainer's interface, without training a run."""

import inspect
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax.sharding import PartitionSpec

from jaxsz import InputError
from jaxsz.configuration.loading import load_config
from jaxsz.kernels.batch import Division, divided, total, without_padding
from jaxsz.models.architecture import Architecture, weights_of
from jaxsz.models.network import Network, NetworkSpec
from jaxsz.training.model_checks import check_model
from jaxsz.user_code import name_of
from tests.devices import on_devices

LEADS, SAMPLES = 3, 8


def architecture_of(code, **options):
    return Architecture(NetworkSpec(name_of(code), tuple("ABC"), 8.0, SAMPLES, 2, options=options))


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(1, 2, (count, LEADS, SAMPLES)).astype(np.float32)


def initial(architecture):
    return jax.jit(architecture.initialise)(jax.random.key(1))


def training_step(architecture):
    def step(weights, windows, seed):
        network = architecture.bind(weights)
        logits, _ = network(windows, rngs=nnx.Rngs(jax.random.key(seed)))
        return logits, architecture.statistics(network)

    return jax.jit(step)


def inference(architecture):
    return jax.jit(lambda weights, windows: architecture.bind(weights)(windows)[0])


class Tally(nnx.Variable):
    pass


class Doubled(nnx.BatchNorm):
    def __call__(self, x):
        return 2 * super().__call__(x)


class Zoo(nnx.Module):
    """Each stock layer that has a mode or keys, with the batch on several axes."""

    def __init__(self, spec, *, rate=0.3, rngs):
        self.leads_norm = nnx.BatchNorm(LEADS, axis=1, rngs=rngs)
        self.conv = nnx.Conv(LEADS, 6, 3, feature_group_count=LEADS, rngs=rngs)
        self.time_major = nnx.Sequential(Doubled(6, rngs=rngs), nnx.Dropout(rate))
        self.masked = nnx.BatchNorm(6, use_bias=False, rngs=rngs)
        self.maps = nnx.Dropout(rate, broadcast_dims=(1,), rngs=rngs)
        self.attention = nnx.MultiHeadAttention(
            2, 6, dropout_rate=rate, broadcast_dropout=False, rngs=rngs
        )
        self.shared_mask = nnx.MultiHeadAttention(
            2, 6, dropout_rate=rate, keep_rngs=False, rngs=rngs
        )
        self.lstm = nnx.RNN(nnx.LSTMCell(6, 6, rngs=rngs))
        self.gru = nnx.RNN(nnx.GRUCell(6, 6, rngs=rngs))
        self.mix = self.tied = nnx.Linear(6, 6, rngs=rngs)
        self.drop, self.rngs = nnx.Dropout(rate), rngs
        self.taper, self.order = np.hanning(SAMPLES), jnp.array([2, 0, 1])
        self.calls = Tally(jnp.zeros((), jnp.int32))
        self.head = nnx.Linear(6, spec.classes, rngs=rngs)

    def __call__(self, windows):
        self.calls[...] += 1
        x = self.conv(self.leads_norm(windows[:, self.order] * self.taper).mT)
        x = self.time_major(x.swapaxes(0, 1)).swapaxes(0, 1)
        x = self.maps(self.masked(x, mask=x > -1))
        x = self.gru(self.lstm(x + self.attention(x) + self.shared_mask(x)))
        rows = self.drop(self.tied(self.mix(x)).reshape(-1, 6), rngs=self.rngs)
        self.sow(nnx.Intermediate, "rows", rows)
        return self.head(rows.reshape(x.shape).mean(1) + self.drop(self.mix.kernel[0]))


@pytest.mark.slow
def test_stock_layers_in_inference_are_flax_s_own_and_keys_are_no_weights():
    architecture, windows = architecture_of(Zoo), noise(5)
    weights = initial(architecture)
    assert not [name for name in weights if "rngs" in name or name.startswith("tied")]
    assert {"taper", "order", "calls"} <= weights.keys() - set(architecture.parameter_names)

    @jax.jit
    def by_flax(windows):
        stock = Zoo(architecture.spec, rngs=nnx.Rngs(jax.random.key(1)))
        stock.eval(decode=False)
        return stock(windows)

    found = inference(architecture)(weights, windows)
    np.testing.assert_allclose(found, by_flax(windows), atol=1e-5)


def divided_and_whole():
    """The largest differences, on seven windows, between four devices and one."""
    architecture, windows = architecture_of(Zoo), noise(8)
    weights = initial(architecture)

    def step(windows, parts):
        def loss(parameters):
            network = architecture.bind(weights | parameters)
            logits, _ = network(windows, rngs=nnx.Rngs(3))
            return without_padding(logits**2).sum(), (logits, architecture.statistics(network))

        with divided(Division("data", 7, parts)):
            parameters = {name: weights[name] for name in architecture.parameter_names}
            gradients, (logits, statistics) = jax.grad(loss, has_aux=True)(parameters)
            return logits, total(gradients), statistics

    part, whole = PartitionSpec("data"), PartitionSpec()
    on_four = jax.shard_map(
        lambda x: step(x, 4),
        mesh=jax.sharding.Mesh(jax.devices(), ("data",)),
        in_specs=part,
        out_specs=(part, whole, whole),
        check_vma=False,
    )
    logits, *others = jax.device_get(jax.jit(on_four)(windows))
    expected = jax.device_get(jax.jit(lambda x: step(x, 1))(windows[:7]))
    errors = jax.tree.map(lambda a, b: float(abs(a - b).max()), (logits[:7], *others), expected)
    return [max(jax.tree.leaves(each)) for each in errors], int(expected[2]["calls"])


@pytest.mark.slow
def test_training_is_the_same_on_four_devices_with_padding():
    errors, calls = on_devices(4, divided_and_whole)
    assert max(errors) < 1e-4 and calls == 1


class Norm(nnx.Module):
    def __init__(self, spec, rngs, *, momentum=0.99):
        self.norm = nnx.BatchNorm(LEADS, axis=1, momentum=momentum, rngs=rngs)

    def __call__(self, windows):
        return self.norm(windows)[:, :2, 0]


def test_running_statistics_are_a_plain_mean_and_then_follow_the_momentum():
    architecture = architecture_of(Norm, momentum=0.6)
    weights, step = initial(architecture), training_step(architecture)
    batches = [noise(4, seed) for seed in range(3)]
    for windows in batches:
        logits, statistics = step(weights, windows, 0)
        weights |= statistics
    for name, moment in {"norm/mean": np.mean, "norm/var": np.var}.items():
        first, second, third = (moment(x, axis=(0, 2)) for x in batches)
        np.testing.assert_allclose(weights[name], 0.6 * (first + second) / 2 + 0.4 * third, 1e-5)
    np.testing.assert_allclose(logits, Norm(None, nnx.Rngs(0))(windows), atol=1e-5)


class Viewed(nnx.Module):
    quiet = None

    def set_view(self, deterministic=None):
        self.quiet = deterministic


class Flags(nnx.Module):
    def __init__(self, spec, rngs):
        self.deterministic, self.use_running_average, self.viewed = True, None, Viewed()

    def __call__(self, windows, train=False, rngs=None):
        signs = self.deterministic, self.use_running_average, self.viewed.quiet, not train
        return jnp.full((len(windows), 2), sum(signs) + (rngs is None))


def test_a_modules_own_flags_follow_the_mode():
    network = architecture_of(Flags).bind({})
    assert network(noise(1), rngs=nnx.Rngs(0))[0][0, 0] == 0
    assert network(noise(1))[0][0, 0] == 5


class Plain(nnx.Module):
    encoder_parts = ("early",)

    def __init__(self, spec, rngs):
        self.early = nnx.BatchNorm(SAMPLES, rngs=rngs)
        self.late, self.drop = nnx.BatchNorm(SAMPLES, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, windows):
        return self.drop(self.late(self.early(windows)))[:, 0, :2]


class Stepped(Network):
    encoder_parts = ("early",)
    __init__ = Plain.__init__

    def features(self, windows, rngs):
        return windows

    def encode(self, features, rngs):
        return self.early(features)

    def classify(self, encoded, carry, rngs):
        return self.drop(self.late(encoded))[:, 0, :2], carry


@pytest.mark.parametrize("code", [Plain, Stepped])
def test_dropout_follows_the_key_and_a_frozen_encoder_keeps_its_statistics(code):
    architecture, windows = architecture_of(code), noise(16)
    weights, step = initial(architecture), training_step(architecture)
    (first, statistics), (again, _), (other, _) = (step(weights, windows, n) for n in (0, 0, 1))
    assert (first == again).all() and ((first == 0) != (other == 0)).any()
    assert statistics["early/batches"] == statistics["late/batches"] == 1
    assert inference(architecture)(weights, windows).all()

    @jax.jit
    def frozen(weights):
        network = architecture.bind(weights)
        encoded = network.encode(network.features(windows, None), None)
        network.classify(encoded, network.initial_carry(16), nnx.Rngs(0))
        return weights_of(network)

    after = frozen(weights)
    assert (after["early/batches"], after["late/batches"]) == (0, 1)


def with_call(function):
    class Faulty(nnx.Module):
        def __init__(self, spec, rngs, *, width=4):
            self.gain, self.rngs = nnx.Param(jnp.zeros(spec.classes) / width), rngs

        __call__ = function

    return Faulty


def check(code, **settings):
    small = {"data.montage": "FP1-F7,F7-T3", "data.window_s": 0.125}
    return check_model(load_config("custom", {"model.name": code, **small, **settings}))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda self, x: x[:, 0], r"returns \(3, 16\). It must return logits"),
        (lambda self, x: x[:, 0, :2].squeeze(), r"returns \(2,\)"),
        (lambda self, x: (x[:, 0, :2], x), "It must return logits"),
        (lambda self, x: x @ self.gain[...], "TypeError"),
        (lambda self, x: self.gian, "AttributeError"),
    ],
)
def test_a_mistake_is_given_its_file_and_line(function, message):
    with pytest.raises(InputError, match=message) as caught:
        check(with_call(function))
    assert f"{__file__}, line {inspect.getsourcelines(function)[1]}" in str(caught.value)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda self, x: (x - x.mean(0))[:, 0, :2] * self.gain, "other windows"),
        (lambda self, x: x[:, 0, :2] / x.std() * self.gain, "other windows"),
        (lambda self, x: self.rngs.normal((len(x), 2)) * self.gain, "its place"),
    ],
)
def test_windows_that_depend_on_their_batch_are_refused(function, message):
    with pytest.raises(InputError, match=message):
        check(with_call(function))


def test_arrays_in_containers_are_weights_and_one_in_a_closure_is_refused():
    class Holder(nnx.Module):
        def __init__(self, spec, rngs, *, hides=False):
            self.gains, self.bias = nnx.List([jnp.ones(2)]), nnx.Param(0.5)
            hidden = jnp.arange(2.0) if hides else 1
            self.scale = lambda x: x * hidden

        def __call__(self, windows):
            return self.scale(windows[:, 0, :2] * self.gains[0] + self.bias)

    assert set(check(Holder).shapes) == {"gains/0", "bias"}
    with pytest.raises(InputError, match=r"test_user_network.py, line \d+ in a closure"):
        check(Holder, **{"model.hides": True})


def test_wrong_settings_are_refused(tmp_path):
    code = with_call(lambda self, x: x[:, 0, :2])
    with pytest.raises(InputError, match=r"spec\.classes"):
        check(code, task="type")
    with pytest.raises(InputError, match=r"Did you mean 'model\.width'"):
        check(code, **{"model.widht": 3})
    with pytest.raises(InputError, match=r"could not be built at .*, line \d+: TypeError"):
        check(type("Short", (nnx.Module,), {"__init__": lambda self, spec: None}))
    with pytest.raises(InputError, match=r"model\.name is not set"):
        check_model(load_config("custom"))
    config = load_config("custom", {"model.name": code})
    with config.unlocked():
        config.model.widht = 3
    with pytest.raises(InputError, match=r"Did you mean 'model\.width'"):
        check_model(config)


def test_a_class_that_is_defined_again_takes_the_place_of_the_first(monkeypatch):
    notebook = types.ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    cell = (
        "from flax import nnx\nclass Mine(nnx.Module):\n"
        "    def __init__(self, spec, rngs): self.w = nnx.Param(nnx.initializers.ones(0, (%d,)))\n"
        "    def __call__(self, windows): ..."
    )
    exec(cell % 2, vars(notebook))
    first = architecture_of(notebook.Mine)
    exec(cell % 3, vars(notebook))
    assert Architecture(first.spec).parameter_count == 3
    assert architecture_of(notebook.Mine).parameter_count == 3
    assert initial(first)["w"].shape == (2,)
