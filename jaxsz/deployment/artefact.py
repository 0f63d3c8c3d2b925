"""A model as a zip file of one `jax.export` function and its description."""

import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsz.data.grids import Grid, Hops, Spans
from jaxsz.errors import InputError
from jaxsz.inference.batching import Layout
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.model import Model
from jaxsz.kernels.hardware import in_plain_form, targeting
from jaxsz.storage import atomic_open, make_folder, to_json

FORMAT = 1
FUNCTION, METADATA = "model.jax", "metadata.json"

_MOST_BYTES = 1.9e9
"""A serialised function must stay below 2 GB."""
_ELSEWHERE = "Choose another path with --out."


def write_artefact(model: Model, path: Path, batch_size: int = 1, platform: str = "cpu") -> None:
    """Writes `path` atomically. It replaces an earlier artefact, and no other file."""
    folds = check_target(model, path, _is_artefact)
    with targeting(platform), in_plain_form("attention.attend"):  # JAX exports no call of cuDNN's.
        function, inputs = standalone(folds, model.card.windowing, batch_size)
        exported = jax.export.export(jax.jit(function), platforms=[platform])(*inputs)
    metadata = describe(model, inputs, platform, folds.precision)
    with open_target(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(METADATA, to_json(metadata) + "\n")
        archive.writestr(FUNCTION, exported.serialize())


def check_target(model: Model, path: Path, is_export: Callable[[Path], bool]) -> NetworkFolds:
    """The model's folds. Raises if the model is not a network, or `path` holds another file."""
    if not isinstance(model.folds, NetworkFolds):
        raise InputError(
            f"Model {model.card.spec.name!r} is no network, and does not run in JAX. "
            "Use `jaxsz predict` or `jaxsz.load_model`."
        )
    make_folder(path.parent, _ELSEWHERE)
    if path.exists() and not is_export(path):
        raise InputError(f"{path} exists and is no exported model. {_ELSEWHERE}")
    return model.folds


def open_target(path: Path) -> AbstractContextManager[IO[bytes]]:
    """`atomic_open`, after making the folder again: a failed command may have removed it."""
    make_folder(path.parent, _ELSEWHERE)
    return atomic_open(path, binary=True)


def standalone(
    folds: NetworkFolds, grid: Grid, batch_size: int
) -> tuple[Callable[..., tuple[Array, Array]], list[jax.ShapeDtypeStruct]]:
    """The folds' mean as one pure function that holds its weights, and the shapes of its inputs.

    The state has a row for each turn of the folds. A network that is passed only the new samples
    of each window has one turn, and keeps the earlier samples at the start of its row.
    """
    run, turns, carry = folds.forward(Layout(1, batch_size))
    size = sum(array.nbytes for array in jax.tree.leaves(turns))
    if size > _MOST_BYTES:
        raise InputError(
            f"The {len(folds.weights)} fold(s) take {size / 1e9:.1f} GB, and an artefact holds "
            "under 2. Export them one at a time with --fold."
        )
    leads, samples = folds.architecture.input_shape
    kept = leads * (samples - grid.step_samples)

    def predict(
        windows: Float[Array, "batch leads samples"],
        restart: Bool[Array, "batch"],
        state: Float[Array, "turns width"],
    ) -> tuple[Float[Array, "batch outputs"], Float[Array, "turns width"]]:
        if not state.size:  # ONNX reads a 0 in a reshape as "unchanged", so none may be traced.
            each = [run(turn, windows[None], restart[None], carry)[0] for turn in turns]
            return jnp.concatenate(each).mean(0), state
        memory, carries = state[:, :kept], state[:, kept:]
        if kept:
            signal = jnp.concatenate([memory.reshape(leads, -1), *windows], axis=1)
            starts = range(0, batch_size * grid.shift, grid.shift)
            windows = jnp.stack([signal[:, start : start + samples] for start in starts])
            memory = signal[:, starts.stop :].reshape(memory.shape)
        results = [
            run(turn, windows[None], restart[None], carries[number].reshape(carry.shape))
            for number, turn in enumerate(turns)
        ]
        outputs, after = (jnp.concatenate(each) for each in zip(*results, strict=True))
        after = after.reshape(carries.shape)
        return outputs.mean(0), jnp.concatenate([memory, after], axis=1) if kept else after

    return predict, [
        jax.ShapeDtypeStruct((batch_size, leads, grid.step_samples), np.float32),
        jax.ShapeDtypeStruct((batch_size,), bool),
        jax.ShapeDtypeStruct((len(turns), kept + carry.size), np.float32),
    ]


def describe(
    model: Model, inputs: list[jax.ShapeDtypeStruct], platform: str, precision: str
) -> dict[str, Any]:
    """The metadata of an export: its inputs, outputs, preprocessing and alarm rule."""
    card, grid = model.card, model.card.windowing
    windows, _, state = inputs
    of_leads = card.spec.leads if card.any_leads else ()
    return {
        "format": FORMAT,
        "jax": jax.__version__,
        "platform": platform,
        "precision": precision,
        "model": card.spec.name,
        "task": card.task,
        "synthetic": card.synthetic,
        "notice": card.notice,
        "folds": len(card.folds),
        "leads": card.spec.leads,
        "unit": "standardised" if grid.needs_whole_recording else "uV",
        "rate_hz": card.spec.rate_hz,
        "window_samples": grid.extent,
        "shift_samples": grid.advance,
        **({"frame_samples": grid.length} if isinstance(grid, Spans) else {}),
        "context_samples": grid.context,
        "incremental": isinstance(grid, Hops),
        "reset_windows": card.reset_windows,
        "input_shape": windows.shape,
        "state_shape": state.shape,
        "classes": card.classes,
        "outputs": [*card.classes, *card.types, *of_leads],
        "threshold": model.threshold,
        "alarm_rule": card.rule.as_dict() if card.detects else None,
    }


def _is_artefact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return sorted(archive.namelist()) == [METADATA, FUNCTION]
    except (OSError, zipfile.BadZipFile):
        return False
