"""The user's own model, a plain `nnx.Module` or a `Network`, behind the trainer's interface."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from jaxsz.errors import InputError
from jaxsz.models.network import Carry, Logits, Network, NetworkSpec, Windows
from jaxsz.models.stock_layers import adapt_layers, batch_axes_found, reseed, set_mode
from jaxsz.user_code import explain, keyword_defaults, place_of

_STEPS = ("features", "encode", "classify")
_OF_PLAIN_MODULES = (
    "context_samples",
    "encoder_parts",
    "masks_padding",
    "scores_samples",
    "reads_standardised",
)
"""The attributes of `Network` that a plain module may have too."""


class UserNetwork(Network):
    """Runs each step on a copy of the user's module that is in the step's mode.

    Training keeps the copy, with its new statistics. Inference drops it, so that no call can
    change the next. A plain module runs in `encode`, or in `classify` if it has `encoder_parts`,
    since a frozen stage trains nothing before that.

    Args:
        code: The class, or a function that returns a module.
    """

    def __init__(self, code: Callable[..., Any], spec: NetworkSpec, rngs: nnx.Rngs) -> None:
        self.code, self.name, self.classes = code, spec.name, spec.classes
        self.samples = spec.window_samples
        with self._explained("could not be built"):
            module = _construct(code, spec, rngs)
            if not isinstance(module, nnx.Module):
                raise InputError(
                    f"Model {spec.name!r}{place_of(code)} is a {type(module).__name__}. "
                    "Make it a subclass of flax.nnx.Module."
                )
            _mark_arrays(module)
            adapt_layers(module)
        self.module: Any = module
        self.is_plain = not isinstance(module, Network)
        self.encoder_trains = False
        for name in _OF_PLAIN_MODULES if self.is_plain else inspect.get_annotations(Network):
            setattr(self, name, getattr(module, name, getattr(Network, name)))
        self._check_definition()

    def features(self, windows: Windows, rngs: nnx.Rngs | None) -> Array:
        return windows if self.is_plain else self._step("features", rngs, windows)

    def encode(self, features: Array, rngs: nnx.Rngs | None) -> Array:
        if rngs is not None:
            self.encoder_trains = True
        if not self.is_plain:
            return self._step("encode", rngs, features)
        return features if self.encoder_parts else self._plain_logits(features, rngs)

    def classify(self, encoded: Array, carry: Carry, rngs: nnx.Rngs | None) -> tuple[Logits, Carry]:
        if self.is_plain:
            return self._plain_logits(encoded, rngs) if self.encoder_parts else encoded, carry
        result = self._step("classify", rngs, encoded, carry)
        is_pair = isinstance(result, tuple) and len(result) == 2
        if not is_pair or getattr(result[1], "shape", None) != carry.shape:
            raise self._wrong("classify", result, f"logits and a carry of shape {carry.shape}")
        return self._logits("classify", result[0], len(encoded)), result[1]

    def log_probabilities(self, logits: Logits) -> Array:
        if self.is_plain:
            return super().log_probabilities(logits)
        with self._explained("failed"):
            return self.module.log_probabilities(logits)

    def _plain_logits(self, windows: Windows, rngs: nnx.Rngs | None) -> Logits:
        return self._logits("__call__", self._step("__call__", rngs, windows), len(windows))

    def _step(self, method: str, rngs: nnx.Rngs | None, *inputs: Array) -> Any:
        def call(module: nnx.Module, rngs: nnx.Rngs | None, *inputs: Array) -> Any:
            if not self.is_plain:
                return getattr(module, method)(*inputs, rngs)
            return module(*inputs, **_mode_arguments(module, rngs))

        def trial(*inputs: Array) -> None:
            spare = nnx.Rngs(0)
            call(self._copy(spare), spare, *inputs)

        with self._explained("failed"):
            module = self._copy(rngs)
            if rngs is None:
                return call(module, None, *inputs)
            self.module = module
            with batch_axes_found(trial, *inputs):
                return call(module, rngs, *inputs)

    def _copy(self, rngs: nnx.Rngs | None) -> Any:
        module = nnx.clone(self.module)
        set_mode(module, training=rngs is not None)
        if rngs is not None:
            reseed(module, rngs)
            if self.is_plain and not self.encoder_trains:
                for part in self.encoder_parts:
                    if isinstance(frozen := getattr(module, part), nnx.Module):
                        set_mode(frozen, training=False)
        return module

    def _logits(self, method: str, output: Any, windows: int) -> Logits:
        shape: tuple[int, ...] = getattr(output, "shape", ())
        has_more = not self.is_plain and _overrides(self.module, "log_probabilities")
        if self.scores_samples:
            if shape != (expected := (windows, self.samples, self.classes)):
                raise self._wrong(method, output, f"logits for each sample, here {expected}")
        elif shape != (windows, self.classes) and not (
            has_more and len(shape) == 2 and shape[0] == windows and shape[1] > self.classes
        ):
            wanted = f"logits of shape (batch, spec.classes), here {(windows, self.classes)}"
            raise self._wrong(method, output, wanted)
        return output.astype(jnp.float32)

    def _wrong(self, method: str, output: Any, wanted: str) -> InputError:
        shapes = jax.tree.map(lambda x: getattr(x, "shape", x), output)
        where = place_of(getattr(type(self.module), method))
        return InputError(
            f"Model {self.name!r}: {method}{where} returns {shapes}. It must return {wanted}."
        )

    def _check_definition(self) -> None:
        subject = f"Model {self.name!r}{place_of(self.code)}"
        if self.is_plain and not callable(self.module):
            raise InputError(f"{subject} has no __call__(self, windows). Define it.")
        if not self.is_plain and (lacks := [s for s in _STEPS if not _overrides(self.module, s)]):
            raise InputError(
                f"{subject} is a Network without {', '.join(lacks)}. Define all three steps, or "
                "subclass nnx.Module and define __call__(self, windows)."
            )
        has_past = self.context_samples or self.hop_samples or self.carry_size
        if self.scores_samples and (has_past or self.any_leads or self.training_shifts):
            raise InputError(
                f"{subject} scores samples, so it reads whole windows of fixed leads. Leave out "
                "context_samples, hop_samples, carry_size, any_leads and training_shifts."
            )
        if self.reads_standardised and not self.scores_samples:
            raise InputError(f"{subject} has reads_standardised, which needs scores_samples too.")
        if absent := [part for part in self.encoder_parts if not hasattr(self.module, part)]:
            raise InputError(
                f"{subject} has no attribute {absent[0]!r}. Make encoder_parts a tuple of the "
                "names of its attributes."
            )

    @contextlib.contextmanager
    def _explained(self, what: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise explain(error, f"Model {self.name!r} {what}", self.code) from error


def own_options(code: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `model.*` settings that are keyword arguments of the user's class."""
    parameters = _parameters(code).values()
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    taken = keyword_defaults(code, 2)
    return {key: _tuples(value) for key, value in options.items() if takes_any or key in taken}


def _construct(code: Callable[..., Any], spec: NetworkSpec, rngs: nnx.Rngs) -> Any:
    options, parameter = own_options(code, spec.options), _parameters(code).get("rngs")
    if parameter and parameter.kind is not parameter.POSITIONAL_ONLY:
        return code(spec, rngs=rngs, **options)
    return code(spec, rngs, **options)


def _mark_arrays(module: nnx.Module) -> None:
    """Makes plain array attributes part of the state. Flax overlooks them under a trace."""
    for _, node in list(nnx.iter_graph(module)):
        for name, value in list(vars(node).items()) if isinstance(node, nnx.Pytree) else ():
            is_plain = not isinstance(value, nnx.Pytree | nnx.Variable)
            if is_plain and any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
                setattr(node, name, nnx.data(value))


def _parameters(code: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(code.__init__ if inspect.isclass(code) else code).parameters


def _tuples(value: Any) -> Any:
    """`value` with tuples for lists, since JSON stores a config's tuples as lists."""
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def _mode_arguments(module: Any, rngs: nnx.Rngs | None) -> dict[str, Any]:
    """Those of the usual mode arguments, such as `train`, that the module's `__call__` takes."""
    training = rngs is not None
    offered: dict[str, Any] = {"rngs": rngs}
    offered |= dict.fromkeys(("train", "training", "is_training"), training)
    offered |= dict.fromkeys(("deterministic", "use_running_average"), not training)
    parameters = inspect.signature(module.__call__).parameters
    return {name: value for name, value in offered.items() if name in parameters}


def _overrides(network: nnx.Module, method: str) -> bool:
    return getattr(type(network), method) is not getattr(Network, method)
