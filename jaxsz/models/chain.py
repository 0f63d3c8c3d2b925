"""Layers one after another, and beside a shortcut."""

from collections.abc import Callable

from flax import nnx
from jaxtyping import Array


class Layer(nnx.Module):
    """A step of a `Chain` that changes the length of the time axis."""

    def length(self, steps: int) -> int:
        """The length of the output, which is below 1 if the input is too short."""
        raise NotImplementedError


class Chain(Layer):
    """Modules, which are called with `(x, rngs)`, and plain functions of `x`, one after another."""

    def __init__(self, *layers: Callable[..., Array]) -> None:
        self.layers = nnx.List(layers)

    def length(self, steps: int) -> int:
        for layer in self.layers:
            if isinstance(layer, Layer) and steps > 0:
                steps = layer.length(steps)
        return steps

    def __call__(self, x: Array, rngs: nnx.Rngs | None) -> Array:
        for layer in self.layers:
            x = layer(x, rngs) if isinstance(layer, nnx.Module) else layer(x)
        return x


class Residual(Layer):
    """The sum of a branch and a shortcut, which by default is the input itself."""

    def __init__(self, branch: Chain, shortcut: Chain | None = None) -> None:
        self.branch, self.shortcut = branch, shortcut or Chain()

    def length(self, steps: int) -> int:
        return self.branch.length(steps)

    def __call__(self, x: Array, rngs: nnx.Rngs | None) -> Array:
        return self.branch(x, rngs) + self.shortcut(x, rngs)
