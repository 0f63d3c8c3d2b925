"""AlexNet (Krizhevsky et al. 2012) along time."""

from flax import nnx
from jax.nn import relu

from jaxsz.kernels.pooling import divide_by_local_power
from jaxsz.models.chain import Chain
from jaxsz.models.detectors.blocks import Conv, Dense, Dropout, Maps, Pool, flatten
from jaxsz.models.detectors.detector import Detector, StatelessHead, output_length
from jaxsz.models.detectors.extractors import extractor_name, extractor_of, first_conv
from jaxsz.models.initialisers import Init, small_normal
from jaxsz.models.network import NetworkSpec


def local_response_norm(x: Maps) -> Maps:
    """x / (1 + 1e-4 · mean of x² over the 25 channels around it)^0.75, with zeros past the ends."""
    return divide_by_local_power(x, size=25, alpha=1e-4)


def alexnet(spec: NetworkSpec, rngs: nnx.Rngs) -> Detector:
    """Five convolutions, then dense layers whose width follows the leads and the window."""

    def conv(inputs: int, outputs: int, bias: float) -> Conv:
        return Conv(inputs, outputs, 15, rngs, init=Init(small_normal, bias))

    first, pool = first_conv(extractor_name(spec), 64, rngs, raw_padding=0), extractor_of(spec).pool
    convs = Chain(
        first, relu, local_response_norm, Pool(pool),
        conv(64, 128, bias=1), relu, local_response_norm, Pool(pool),
        conv(128, 256, bias=0), relu,
        conv(256, 128, bias=1), relu,
        conv(128, 64, bias=1), relu, Pool(2),
    )  # fmt: skip
    flat = 64 * len(spec.leads) * output_length(spec, convs)
    hidden = flat // 2
    encoder = Chain(
        convs, flatten,
        Dense(flat, hidden, rngs), relu, Dropout(0.5),
        Dense(hidden, hidden, rngs), relu,
    )  # fmt: skip
    return Detector(spec, encoder, StatelessHead(Dense(hidden, spec.classes, rngs)))
