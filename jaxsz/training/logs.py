"""TensorBoard logs: one run for each fold and stage."""

from collections.abc import Sequence

from tensorboardX import SummaryWriter

from jaxsz.training.fits import Fit
from jaxsz.training.progress import Progress


class Logs:
    """Writes each validation once. After a resume, TensorBoard drops what is being redone."""

    def __init__(self, stage: str, fits: Sequence[Fit], first_step: int) -> None:
        self._writers = {
            number: SummaryWriter(str(folder / fit.name / stage), purge_step=first_step + 1)
            for number, fit in enumerate(fits)
            if (folder := fit.log_folder)
        }

    def write(self, progress: Progress) -> None:
        """Logs the validation that has just been made."""
        for number, writer in self._writers.items():
            fold = progress.folds[number]
            if fold.steps != progress.step:
                continue
            for name, value in fold.history[-1].items():
                if name != "step" and value is not None:
                    writer.add_scalar(name.replace("_", "/"), value, progress.step)
            writer.flush()

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
