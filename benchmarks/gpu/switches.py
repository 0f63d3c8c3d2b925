"""Setting up the process of a side, with all of jaxsz's choices or without one of them."""

import contextlib
import os
from unittest import mock

import jax

from jaxsz.allocator import keep_freed_memory
from jaxsz.inference import folds, hoisting
from jaxsz.kernels import hardware
from jaxsz.kernels.backend import Backend, Cuda

_OPTIONS = Cuda.options
_PATCHES = {
    "hoisting": (folds, "hoist", lambda f, weights, *inputs: hoisting._whole(f, weights, inputs)),
    "the host": (Backend, "host_is_sooner", lambda *_: False),
    "CUDA graphs": (
        Cuda,
        "options",
        lambda *given: {k: v for k, v in _OPTIONS(*given).items() if "command_buffer" not in k},
    ),
}


def set_up(settings: contextlib.ExitStack, on_card: bool, without: str) -> None:
    """JAX takes the GPU's forms, on the card or on the CPU, and keeps no compiled program.

    `without` is `the allocator`, a key of `_PATCHES`, the name of a GPU form, or empty.
    """
    if without != "the allocator":
        keep_freed_memory()
    os.environ["JAX_PLATFORMS"] = platforms = "cuda,cpu" if on_card else "cpu"
    jax.config.update("jax_platforms", platforms)
    jax.config.update("jax_enable_compilation_cache", False)
    if not on_card:
        settings.enter_context(hardware.targeting("cuda"))
    if without in _PATCHES:
        settings.enter_context(mock.patch.object(*_PATCHES[without]))
    elif without in hardware.pairs("gpu"):
        settings.enter_context(hardware.in_plain_form(without))
    elif without not in ("", "the allocator"):
        raise ValueError(f"{without!r} is neither a switch nor a GPU form.")
