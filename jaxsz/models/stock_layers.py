"""Flax's own layers in a user's model: their mode, their keys, and a batch that devices share.

On one device they compute what Flax does, except that batch norm's running statistics start as a
plain mean, like those of `layers.BatchNorm`.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from flax.nnx.nn.attention import dot_product_attention_weights
from jaxtyping import Array

from jaxsz.kernels import batch
from jaxsz.kernels.attention import attend
from jaxsz.kernels.products import stores_bfloat16
from jaxsz.kernels.stock_convolution import convolve, convolve_with
from jaxsz.models.layers import track_statistics


class _Shapes:
    """The input shapes of each layer, from a trace with one window more than the true batch."""

    def __init__(self, windows: int) -> None:
        self.windows = windows
        self.seen: set[tuple[str, tuple[int, ...]]] = set()


_shapes = jax.make_user_context(None)


@contextlib.contextmanager
def batch_axes_found(step: Callable[..., Any], *inputs: Array) -> Iterator[None]:
    """In this block, the layers of `step(*inputs)` know which axis of their input is the batch.

    That is the axis that grows when the batch does. Only a divided batch needs the extra trace.
    """
    if not batch.is_divided():
        yield
        return
    windows = len(inputs[0])
    larger = [jax.ShapeDtypeStruct((windows + 1, *x.shape[1:]), x.dtype) for x in inputs]
    with _shapes(_Shapes(windows)):
        with batch.undivided():
            jax.eval_shape(step, *larger)
        yield


def _batch_axis(layer: str, shape: tuple[int, ...]) -> int | None:
    """A layer's batch axis. None if the batch is not divided, or the array has no such axis."""
    if not (shapes := _shapes.value):
        return None
    if not batch.is_divided():
        shapes.seen.add((layer, shape))
        return None
    for axis, length in enumerate(shape):
        grown = (*shape[:axis], length + length // shapes.windows, *shape[axis + 1 :])
        if length % shapes.windows == 0 and (layer, grown) in shapes.seen:
            return axis
    return None


class _BatchNorm(nnx.BatchNorm):
    """`nnx.BatchNorm` with the whole batch's statistics, tracked as in `layers.BatchNorm`."""

    place: str
    batches: nnx.BatchStat

    def __call__(
        self, x: Array, use_running_average: bool | None = None, *, mask: Array | None = None
    ) -> Array:
        if self.use_running_average if use_running_average is None else use_running_average:
            return super().__call__(x, True)
        mean, variance = self._moments(x.astype(jnp.float32), mask)
        track_statistics(self.batches, self.momentum, [(self.mean, mean), (self.var, variance)])

        gain = jax.lax.rsqrt(variance + self.epsilon)
        gain = gain if self.scale is None else gain * self.scale[...]
        y = (jnp.moveaxis(x, self.axis, -1) - mean) * gain
        y = y if self.bias is None else y + self.bias[...]
        return jnp.moveaxis(y, -1, self.axis).astype(self.dtype or y.dtype)

    def _moments(self, x: Array, mask: Array | None) -> tuple[Array, Array]:
        axis, features = _batch_axis(self.place, x.shape), self.axis % x.ndim
        if x.shape[features] != self.num_features:
            raise ValueError(
                f"BatchNorm has {self.num_features} features, but axis {self.axis} of its input "
                f"{x.shape} has {x.shape[features]}."
            )
        others = sorted(set(range(x.ndim)) - {features}, key=lambda each: (each != axis, each))

        def rows(array: Array) -> Array:
            return array.transpose(*others, features).reshape(-1, self.num_features)

        with batch.undivided() if axis is None else contextlib.nullcontext():
            if mask is None:
                return batch.moments(rows(x))
            x, counted = rows(x), rows(jnp.broadcast_to(mask, x.shape))
            share = batch.mean(counted.astype(x.dtype))
            mean = batch.mean(jnp.where(counted, x, 0)) / share
            return mean, batch.mean(jnp.square(jnp.where(counted, x - mean, 0))) / share


class _Dropout(nnx.Dropout):
    """`nnx.Dropout` with this device's part of the mask that Flax would draw for the batch."""

    place: str

    def __call__(
        self, inputs: Array, *, deterministic: bool | None = None, rngs: Any = None
    ) -> Array:
        is_off = self.deterministic if deterministic is None else deterministic
        shared = {axis % inputs.ndim for axis in self.broadcast_dims}
        axis = _batch_axis(self.place, inputs.shape)
        if is_off or self.rate in (0, 1) or axis is None or axis in shared:
            return super().__call__(inputs, deterministic=deterministic, rngs=rngs)
        source = self.rngs if rngs is None else rngs
        source = source[self.rng_collection] if isinstance(source, nnx.Rngs) else source
        key = source() if isinstance(source, nnx.RngStream) else source
        shape = tuple(1 if each in shared else n for each, n in enumerate(inputs.shape))
        keep = batch.uniform(key, shape, axis) < 1 - self.rate
        return jnp.where(keep, inputs / (1 - self.rate), 0)


class _ConvTranspose(nnx.ConvTranspose):
    """`nnx.ConvTranspose`, whose folds stay apart like those of `nnx.Conv`."""

    def __call__(self, inputs: Array) -> Array:
        def convolution(x: Array, kernel: Array) -> Array:
            layer = nnx.clone(self)
            layer.kernel, layer.bias, layer.use_bias = nnx.Param(kernel), None, False
            return nnx.ConvTranspose.__call__(layer, x)

        y = convolve_with(convolution, inputs, self.kernel[...])
        return y if self.bias is None else y + self.bias[...].astype(y.dtype)


_OURS = {nnx.BatchNorm: _BatchNorm, nnx.Dropout: _Dropout, nnx.ConvTranspose: _ConvTranspose}


def _attention(query: Array, key: Array, value: Array, **options: Any) -> Array:
    """`nnx.dot_product_attention` for a batch that devices share, and in bfloat16."""
    axis = _batch_axis("attention", query.shape)
    axis = axis if axis is not None and axis < query.ndim - 3 else None
    drops = options["dropout_rate"] and not options["deterministic"]
    is_divided = drops and axis is not None and not options["broadcast_dropout"]
    is_usual = not any(options.get(name) for name in ("precision", "module", "is_causal"))
    is_usual &= query.ndim == 4 and query.shape[-2:] == key.shape[-2:] == value.shape[-2:]
    if not (is_divided or (is_usual and stores_bfloat16())):
        return nnx.dot_product_attention(query, key, value, **options)

    gains = None
    if drops:  # This device's part of the mask that Flax would draw.
        *batches, queries, heads, _ = query.shape
        leading = [1] * (query.ndim - 2) if options["broadcast_dropout"] else [*batches, heads]
        shape, kept = (*leading, queries, key.shape[-3]), 1 - options["dropout_rate"]
        with contextlib.nullcontext() if is_divided else batch.undivided():
            gains = (batch.uniform(options["dropout_rng"], shape, axis or 0) < kept) / kept
    if is_usual and stores_bfloat16():
        mask = options["mask"]
        mask = None if mask is None else jnp.array(mask, bool, ndmin=4)
        return attend(query, key, value, mask, gains)
    options["deterministic"] = True
    weights = dot_product_attention_weights(query, key, **options)
    value = jnp.repeat(value, query.shape[-2] // value.shape[-2], axis=-2)
    precision = options["precision"]
    return jnp.einsum("...hqk,...khd->...qhd", weights * gains, value, precision=precision)


def adapt_layers(model: nnx.Module) -> None:
    """Adapts a new model's stock layers to a divided batch, and gives dropout any missing keys."""
    for path, layer in list(nnx.iter_modules(model)):
        _adapt(layer, "/".join(map(str, path)))


def _adapt(layer: Any, place: str) -> None:
    for stock, ours in _OURS.items():
        if isinstance(layer, stock) and not isinstance(layer, ours):
            object.__setattr__(layer, "__class__", _with_base(type(layer), ours))
            layer.place = place
    if isinstance(layer, nnx.BatchNorm):
        # Layers that `nnx.vmap` has stacked have a count each.
        layer.batches = nnx.BatchStat(jnp.zeros(layer.mean.shape[:-1]))  # type: ignore[attr-defined]
    if isinstance(layer, nnx.Conv) and layer.conv_general_dilated is jax.lax.conv_general_dilated:
        layer.conv_general_dilated = convolve
    if isinstance(layer, nnx.MultiHeadAttention):
        layer.decode = bool(layer.decode)
        if layer.attention_fn is nnx.dot_product_attention:
            layer.attention_fn = _attention
    drops = isinstance(layer, nnx.Dropout) or (
        isinstance(layer, nnx.MultiHeadAttention) and layer.dropout_rate
    )
    if drops and layer.rngs is None:
        layer.rngs = nnx.data(nnx.RngStream(0, tag="dropout"))


@functools.cache
def _with_base(kind: type, ours: type) -> type:
    """The class that replaces `kind`. A user's subclass keeps its methods, above `ours`."""
    return ours if issubclass(ours, kind) else type(kind.__name__, (kind, ours), {})


def set_mode(model: nnx.Module, *, training: bool) -> None:
    """Does in place what `model.train()` or `model.eval()` and `nnx.view` do."""
    mode = {"deterministic": not training, "use_running_average": not training}
    for _, module in nnx.iter_modules(model):
        for name, value in mode.items():
            if hasattr(module, name):
                setattr(module, name, value)
        if hasattr(module, "set_view"):
            parameters = inspect.signature(module.set_view).parameters
            takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
            module.set_view(**{k: v for k, v in mode.items() if takes_any or k in parameters})


def reseed(model: nnx.Module, rngs: nnx.Rngs) -> None:
    """Gives every stream of keys in the model a new key from `rngs`."""
    for _, stream in nnx.iter_graph(model):
        if isinstance(stream, nnx.RngStream):
            shape = stream.key.shape
            stream.key.set_value(jax.random.split(rngs(), shape) if shape else rngs())
