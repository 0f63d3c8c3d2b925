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

from jaxsz.errors import InputError
from jaxsz.inference.model import Model
from jaxsz.inference.predictor import NetworkPredictor
from jaxsz.kernels.hardware import targeting
from jaxsz.storage import atomic_open, make_folder, to_json

FORMAT = 1
FUNCTION, METADATA = "model.jax", "metadata.json"

_MOST_BYTES = 1.9e9
"""A serialised function must stay below 2 GB."""
_ELSEWHERE = "Choose another path with --out."


def write_artefact(model: Model, path: Path, batch_size: int = 1, platform: str = "cpu") -> None:
    """Writes `path` atomically. It replaces an earlier artefact, and no other file."""
    predictor = check_target(model, path, _is_artefact)
    with targeting(platform):
        function, inputs = standalone(predictor, model.card.batch_shape(batch_size))
        exported = jax.export.export(jax.jit(function), platforms=[platform])(*inputs)
    metadata = describe(model, inputs, platform, predictor.precision)
    with open_target(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(METADATA, to_json(metadata) + "\n")
        archive.writestr(FUNCTION, exported.serialize())


def check_target(model: Model, path: Path, is_export: Callable[[Path], bool]) -> NetworkPredictor:
    """The model's predictor. Raises if the model is not a network, or `path` holds another file."""
    if not isinstance(model.predictor, NetworkPredictor):
        raise InputError(
            f"Model {model.card.spec.name!r} is no network, and does not run in JAX. "
            "Use `jaxsz predict` or `jaxsz.load_model`."
        )
    make_folder(path.parent, _ELSEWHERE)
    if path.exists() and not is_export(path):
        raise InputError(f"{path} exists and is no exported model. {_ELSEWHERE}")
    return model.predictor


def open_target(path: Path) -> AbstractContextManager[IO[bytes]]:
    """`atomic_open`, after making the folder again: a failed command may have removed it."""
    make_folder(path.parent, _ELSEWHERE)
    return atomic_open(path, binary=True)


def standalone(
    predictor: NetworkPredictor, shape: tuple[int, int, int]
) -> tuple[Callable[..., tuple[Array, Array]], list[jax.ShapeDtypeStruct]]:
    """The predictor as one pure function that holds its weights, and the shapes of its inputs."""
    run, folds = predictor.new_program(shape)
    size = sum(array.nbytes for fold in folds for array in fold)
    if size > _MOST_BYTES:
        raise InputError(
            f"The {len(folds)} fold(s) take {size / 1e9:.1f} GB, and an artefact holds under 2. "
            "Export them one at a time with --fold."
        )

    def predict(
        windows: Float[Array, "batch leads samples"],
        restart: Bool[Array, "batch"],
        state: Float[Array, "folds carry_size"],
    ) -> tuple[Float[Array, "batch outputs"], Float[Array, "folds carry_size"]]:
        results = [run(fold, windows, restart, state[n : n + 1]) for n, fold in enumerate(folds)]
        outputs, carries = zip(*results, strict=True)
        return jnp.stack(outputs).mean(0), jnp.concatenate(carries)

    return predict, [
        jax.ShapeDtypeStruct(shape, np.float32),
        jax.ShapeDtypeStruct(shape[:1], bool),
        jax.ShapeDtypeStruct((len(folds), predictor.state_size), np.float32),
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
        "unit": "standardised" if grid.standardised else "uV",
        "rate_hz": card.spec.rate_hz,
        "window_samples": grid.span or grid.length,
        "shift_samples": grid.span or grid.shift,
        **({"frame_samples": grid.length} if grid.span else {}),
        "context_samples": grid.context,
        "incremental": grid.incremental,
        "reset_windows": card.reset_windows,
        "input_shape": windows.shape,
        "state_shape": state.shape,
        "classes": card.classes,
        "outputs": [*card.classes, *card.types, *of_leads],
        "threshold": model.threshold,
        "alarm_rule": card.rule.as_dict() if card.task == "detection" else None,
    }


def _is_artefact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return sorted(archive.namelist()) == [METADATA, FUNCTION]
    except (OSError, zipfile.BadZipFile):
        return False
