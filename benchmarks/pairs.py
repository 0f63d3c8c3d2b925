"""What each CPU form in `jaxsz/kernels` gains over its plain form on this CPU.

    python benchmarks/pairs.py                      # every pair
    python benchmarks/pairs.py pooling convlstm.recur

Each piece of work is compiled twice: as it is, and with that one pair in its plain form. A gain is
the second time over the first. It needs nothing but jaxsz.
"""

import argparse
import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from timing import Call, in_turns

from jaxsz.allocator import keep_freed_memory
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.features import fft_correlations, log_stft, saliency_maps
from jaxsz.inference.hoisting import hoist
from jaxsz.kernels import convolution_2d, dense_block, pooling, stock_convolution
from jaxsz.kernels.dense_loop import activate
from jaxsz.kernels.hardware import in_plain_form, pairs
from jaxsz.kernels.hashing import drop
from jaxsz.models.architecture import Architecture
from jaxsz.models.bilinear.extractors import CNNExtractor, ConvLSTMExtractor
from jaxsz.models.chain import Chain
from jaxsz.models.detectors.blocks import Average
from jaxsz.models.detectors.cnn import cnn_encoder
from jaxsz.models.layers import batch_norm
from jaxsz.models.seizurenet.densenet import Block


class Work(NamedTuple):
    """A computation from a real model, on which a pair is timed."""

    label: str
    build: Callable[[], Call]
    """Traces and compiles the computation afresh."""


def noise(*shape: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))


def _draw(path: Any, outline: jax.ShapeDtypeStruct) -> jax.Array:
    is_kernel = any(word in str(path) for word in ("kernel", "squeeze", "transition"))
    return noise(*outline.shape) / 30 + (0 if is_kernel else 0.5)


def _timed(function: Any, *arguments: Any) -> Call:
    compiled = function.lower(*arguments).compile()
    return lambda: jax.block_until_ready(compiled(*arguments))


def _call(function: Callable[..., Any], weights: Any, x: jax.Array, folds: int) -> Call:
    """`function` as inference runs it or, with `folds`, its gradient as the trainer takes it."""
    if not folds:
        prepare, run = hoist(partial(function, rngs=None), weights, x)
        return _timed(run, prepare(weights), x)

    def loss(weights: Any, x: jax.Array) -> jax.Array:
        return jnp.square(function(weights, x, nnx.Rngs(0))).sum()

    stacks = jax.tree.map(lambda array: jnp.stack([array] * folds), (weights, x))
    return _timed(jax.jit(jax.vmap(jax.value_and_grad(loss))), *stacks)


def _label(what: str, batch: int, folds: int) -> str:
    use = f"gradient, {folds} fold{'s' * (folds > 1)}" if folds else "forward"
    return f"{what}, batch {batch}, {use}"


def layer(
    what: str,
    module: Callable[[], nnx.Module],
    shape: tuple[int, ...],
    folds: int = 0,
    call: Callable[..., jax.Array] = lambda module, x, rngs: module(x, rngs),
) -> Work:
    """A part of a network, whose variables are noise."""

    def build() -> Call:
        graph, state = nnx.split(nnx.eval_shape(module))
        state = jax.tree.map_with_path(_draw, state)
        return _call(
            lambda s, x, rngs: call(nnx.merge(graph, s, copy=True), x, rngs),
            state,
            noise(*shape),
            folds,
        )

    return Work(_label(what, shape[0], folds), build)


def pool_after_norm(
    what: str, pool: Callable[[], Callable[..., jax.Array]], batch: int, folds: int = 0
) -> Work:
    """The first pool of an image network. `pool()` looks it up when it is traced."""

    def function(affine: jax.Array, x: jax.Array, rngs: Any) -> jax.Array:
        return pool()(activate(x, affine, nnx.relu))

    return Work(
        _label(what, batch, folds),
        lambda: _call(function, noise(2, 64), noise(batch, 112, 112, 64), folds),
    )


def network(source: str, batch: int, folds: int = 0, **settings: Any) -> Work:
    """A whole network, features included."""

    def build() -> Call:
        config = load_config(source, {f"model.{k}": v for k, v in settings.items()}, demo=False)
        architecture = Architecture(network_spec(config, 2))
        weights, x = untrained_weights(architecture), 30 * noise(batch, *architecture.input_shape)

        def logits(weights: Any, x: jax.Array, rngs: nnx.Rngs) -> jax.Array:
            bound = architecture.bind(weights)
            return bound(x, bound.initial_carry(batch), rngs)[0]

        return _call(logits, weights, x, folds)

    return Work(_label(source.split(":")[-1], batch, folds), build)


def feature(function: Callable[..., jax.Array], leads: int, **options: float) -> Work:
    """1,024 windows of 1 s."""
    return Work(
        f"{function.__name__}, batch 1024",
        lambda: _timed(jax.jit(lambda x: function(x, **options)), 30 * noise(1024, leads, 250)),
    )


def _grow(block: Block, x: jax.Array, rngs: nnx.Rngs | None) -> jax.Array:
    keys = None if rngs is None else jax.random.split(rngs.dropout(), block.depth)
    return dense_block.grow(x, block.weights(), keys, lambda x, key: drop(x, 0.2, key), nnx.relu)[0]


def _transition(block: Block, x: jax.Array, rngs: nnx.Rngs | None) -> jax.Array:
    return block.enter(activate(x, block.exit_affine[:, : x.shape[-1]], nnx.relu))


def _stem(batch: int, folds: int) -> Work:
    def call(module: nnx.Conv, x: jax.Array, rngs: nnx.Rngs | None) -> jax.Array:
        return convolution_2d.convolve(x, module.kernel[...], 2)

    def module() -> nnx.Conv:
        return nnx.Conv(3, 64, (7, 7), rngs=nnx.Rngs(0))

    return layer("DenseNet's first convolution", module, (batch, 224, 224, 3), folds, call)


def _stock_layers(batch: int, folds: int) -> Work:
    def module() -> nnx.Sequential:
        conv = partial(nnx.Conv, conv_general_dilated=stock_convolution.convolve, rngs=nnx.Rngs(0))
        return nnx.Sequential(conv(16, 16, 15, feature_group_count=16), conv(16, 16, 3))

    shape = batch, 128, 16
    return layer("a depthwise and a plain nnx.Conv", module, shape, folds, lambda m, x, _: m(x))


def _first_block() -> Chain:
    spec = network_spec(load_config("detector:cnn2d_lstm"), 2)
    return Chain(*list(cnn_encoder(spec, nnx.Rngs(0), mix_leads=False).layers)[:2])


def _uses(make: Callable[..., Work], batch: int, *folds: int) -> list[Work]:
    """One window forward, and the gradient of a batch for one fold and any other number."""
    return [make(1, 0), *(make(batch, count) for count in (1, *folds))]


def _extractor(name: str, kind: Any) -> Callable[[int, int], Work]:
    return lambda batch, folds: layer(
        name, lambda: kind(19, nnx.Rngs(0)), (batch, 32, 9, 19), folds
    )


def _second_block(name: str, side: int, channels: int, call: Any) -> Callable[[int, int], Work]:
    block = partial(Block, 256, 12, 32, is_first=False)  # Of DenseNet-121.
    return lambda batch, folds: layer(name, block, (batch, side, side, channels), folds, call)


_CNN = _uses(_extractor("CNN extractor", CNNExtractor), 32, 5)
_CONVLSTM = _uses(_extractor("ConvLSTM extractor", ConvLSTMExtractor), 8)
_BLOCK = _uses(_second_block("second dense block", 28, 128, _grow), 2)
_SALIENCY = feature(saliency_maps, 20, rate_hz=250, f_max_hz=48)
_CORRELATIONS = feature(fft_correlations, 20, rate_hz=250, f_max_hz=48)
WORK = {
    "chunks.over_windows": [_CORRELATIONS],
    "convlstm.recur": _CONVLSTM,
    "convolution_1d.convolve": _uses(partial(network, "detector:cnn2d_lstm"), 32),
    "convolution_1d.convolve_depthwise": _uses(partial(network, "detector:mobilenet_lstm"), 4),
    "convolution_2d.convolve": _uses(_stem, 8, 3),
    "convolution_2d.convolve_unpadded": _CNN,
    "convolution_2d.smooth": [_SALIENCY],
    "dense_block.batch_norm": _uses(partial(network, "seizurenet", size="small"), 2),
    "dense_block.grow": _BLOCK,
    "dense_block.grow_together": _uses(
        partial(network, "seizurenet", size="small", members_run="stacked", sampling=False), 2
    ),
    "eigenvalues.eigenvalues": [_CORRELATIONS],
    "hardware.unfused": _BLOCK,
    "normalisation.convolve_and_normalise": [network("detector:cnn2d_lstm", 32, 1)],
    "pooling.average_pool": _uses(
        partial(pool_after_norm, "DenseNet's first pool", lambda: pooling.average_pool), 8
    ),
    "pooling.max_pool": _uses(
        partial(pool_after_norm, "ResNet-50's first pool", lambda: pooling.max_pool), 8
    ),
    "pooling.mix_and_halve": _uses(_second_block("first transition", 56, 256, _transition), 8),
    "pooling_1d.max_of_runs": _uses(
        lambda b, f: layer("first block of cnn2d_lstm", _first_block, (b, 20, 800, 1), f), 32
    ),
    "pooling_1d.mean_of_maps": [
        layer(
            "last batch norm and mean of cnn2d_lstm",
            lambda: Chain(batch_norm(256), jax.nn.relu, Average()),
            (batch, 20, 13, 256),
        )
        for batch in (1, 8)
    ],
    "products.product": [
        network("detector:cnn2d_lstm", 32, 1),
        network("detector:resnet_lstm", 8, 1),
    ],
    "spectra.dft_bins": [network("causal", 1), network("causal", 32)],
    "spectra.frame_levels": [feature(log_stft, 19)],
    "stock_convolution.convolve": _uses(_stock_layers, 32, 3),
}


def measure(name: str, work: Work, seconds: float) -> str:
    """A line with the median gain over the rounds, its quartiles, and both times."""
    calls, results = {}, []
    for form, context in ("tuned", contextlib.nullcontext()), ("plain", in_plain_form(name)):
        with context:
            calls[form] = work.build()
            results.append(jax.tree.leaves(calls[form]())[0])
    np.testing.assert_allclose(*results, rtol=0, atol=1e-3 * np.abs(results[1]).max())
    times_s = in_turns(calls, seconds)
    low, gain, high = np.percentile(times_s["plain"] / times_s["tuned"], [25, 50, 75])
    tuned_ms, plain_ms = (1e3 * np.median(each) for each in times_s.values())
    return (
        f"{name:<34} {gain:5.2f} ({low:.2f}-{high:.2f})  "
        f"{tuned_ms:7.2f} ms against {plain_ms:7.2f}  {work.label}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="PAIR", help="or a module of pairs")
    parser.add_argument("--seconds", type=float, default=2, help="for each line (default: 2)")
    options = parser.parse_args()
    keep_freed_memory()
    if missing := set(pairs()) - set(WORK):
        parser.error(f"Add work for {', '.join(sorted(missing))} to WORK in this file.")
    known = {part for name in pairs() for part in (name, name.split(".")[0])}
    for name in set(options.names) - known:
        parser.error(f"There is no pair {name!r}. Choose from: {', '.join(pairs())}.")
    for name in pairs():
        if not options.names or {name, name.split(".")[0]} & set(options.names):
            for work in WORK[name]:
                print(measure(name, work, options.seconds), flush=True)


if __name__ == "__main__":
    main()
