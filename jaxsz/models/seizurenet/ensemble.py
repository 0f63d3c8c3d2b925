"""SeizureNet: three DenseNets, each on its own image of a window, with their logits averaged."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsz.errors import InputError
from jaxsz.features.fft import bin_count, fft_magnitudes
from jaxsz.features.saliency import as_image, saliency_maps
from jaxsz.kernels.convolution_2d import Images
from jaxsz.models import settings
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec, Windows
from jaxsz.models.seizurenet.densenet import DenseNet, Size, stacked
from jaxsz.models.seizurenet.initial_weights import Output, draw_kernels

SIZES = {
    # DenseNet-121, -169 and -161.
    "full": (
        Size((6, 12, 24, 16), 32, 64),
        Size((6, 12, 32, 32), 32, 64),
        Size((6, 12, 36, 24), 48, 96),
    ),
    "densenet121": (Size((6, 12, 24, 16), 32, 64),),
    "small": (Size((1, 2, 3, 2), 8, 16), Size((1, 2, 4, 4), 8, 16), Size((1, 2, 4, 3), 12, 24)),
}
_LIMIT_FACTORS = (1.0, 0.5, 2.0)
"""Each member's frequency limit over `features.f_max_hz`, unless `model.f_max_hz` gives them."""

MemberImages = Float[Array, "batch members size size 3"]
Embeddings = Float[Array, "batch widths"]
"""The members' pooled feature maps, side by side."""


class SeizureNet(Network):
    """The ensemble. `configs/seizurenet.py` describes its settings."""

    encoder_parts = ("members",)

    def __init__(self, spec: NetworkSpec, rngs: nnx.Rngs) -> None:
        self.sizes = SIZES[settings.choice(spec, "model.size", SIZES)]
        self.members_run = settings.choice(spec, "model.members_run", ("in_turn", "stacked"))
        self.maps = settings.choice(spec, "model.maps", ("all", "ft"))
        self.residual_2d = settings.setting(spec, "model.residual_2d")
        self.rate_hz, self.image_size = spec.rate_hz, settings.image_size(spec)
        dropout_rate = settings.dropout_rate(spec)
        self.f_max_hz, self.training_shifts = _sampling(spec, len(self.sizes))

        self.members = nnx.List(DenseNet(size, dropout_rate) for size in self.sizes)
        self.outputs = nnx.List(Output(member.width, spec.classes) for member in self.members)
        draw_kernels(self, rngs)

    def features(
        self, windows: Float[Array, "batch *members leads samples"], rngs: nnx.Rngs | None
    ) -> MemberImages:
        images = [
            self._image(windows[:, index] if windows.ndim == 4 else windows, f_max_hz)
            for index, f_max_hz in enumerate(self.f_max_hz)
        ]
        return jnp.stack(images, axis=1)

    def encode(self, features: MemberImages, rngs: nnx.Rngs | None) -> Embeddings:
        count, images = len(self.members), jnp.unstack(features, axis=1)
        keys = [None] * count if rngs is None else list(jax.random.split(rngs.dropout(), count))
        if self.members_run == "stacked":
            return jnp.concatenate(stacked(self.members, images, keys), axis=1)
        embeddings = []
        for index, member in enumerate(self.members):
            with jax.named_scope(f"member_{index}"):
                embeddings.append(member(images[index], keys[index]))
        return jnp.concatenate(embeddings, axis=1)

    def classify(
        self, encoded: Embeddings, carry: Carry, rngs: nnx.Rngs | None
    ) -> tuple[Logits, Carry]:
        ends = np.cumsum([member.width for member in self.members])
        parts = jnp.split(encoded, ends[:-1], axis=1)
        logits = [output(part) for output, part in zip(self.outputs, parts, strict=True)]
        return jnp.stack(logits).mean(0), carry

    def _image(self, windows: Windows, f_max_hz: float) -> Images:
        if self.maps == "ft":
            maps = fft_magnitudes(windows, self.rate_hz, f_max_hz)[:, None]
        else:
            maps = saliency_maps(windows, self.rate_hz, f_max_hz, self.residual_2d)
        return as_image(maps, self.image_size)


def _sampling(spec: NetworkSpec, members: int) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """Each member's frequency limit, and the shifts of their training windows in samples."""
    if not settings.setting(spec, "model.sampling"):
        return (settings.frequency_limit(spec),) * members, ()
    if any(settings.setting(spec, "model.f_max_hz")):
        limits = settings.several(spec, "model.f_max_hz", members, "member")
    else:
        f_max_hz = settings.frequency_limit(spec)
        limits = tuple(min(x * f_max_hz, spec.rate_hz / 2) for x in _LIMIT_FACTORS[:members])
    for f_max_hz in limits:
        bin_count(spec.window_samples, spec.rate_hz, f_max_hz)
    steps_s = settings.several(spec, "model.step_s", members, "member")
    shifts = tuple(round(step_s * spec.rate_hz) for step_s in steps_s)
    if min(shifts) < 1:
        raise InputError(f"model.step_s must be at least one sample long, not {min(steps_s)} s.")
    return limits, shifts
