"""The check that a feature function makes of the array that it is given."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsz.errors import InputError


def checked(x: Array, name: str, axes: str, least: int = 1) -> Float[Array, "..."]:
    """`x` in floating point. Raises `InputError` unless it is a real array with these `axes`.

    Args:
        x: The array to check.
        name: The argument's name, for the message.
        axes: Such as `batch leads samples`. A leading `...` stands for any further axes.
        least: The shortest that the last axis may be.
    """
    names = axes.split()
    needed = [axis for axis in names if axis != "..."]
    wanted = f"`{name}` must be a real array of shape ({', '.join(names)})"
    if not hasattr(x, "shape"):
        raise InputError(f"{wanted}, not a {type(x).__name__}. Convert it with numpy.asarray.")
    if jnp.iscomplexobj(x):
        raise InputError(f"{wanted}, not a complex one.")
    if x.ndim < len(needed) or (x.ndim > len(needed) and needed == names):
        is_single = needed[0] == "batch" and x.ndim == len(needed) - 1
        remedy = f" For a batch of one, pass {name}[None]." if is_single else ""
        raise InputError(f"{wanted}, not {x.shape}.{remedy}")
    for axis, length in zip(needed, x.shape[-len(needed) :], strict=True):
        fewest = least if axis == needed[-1] else 1
        if length < fewest and axis != "batch":
            raise InputError(f"{wanted} with {fewest} or more {axis}, not {x.shape}.")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32)
