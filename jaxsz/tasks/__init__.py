"""What a network learns: detection, seizure types, or the signal alone in pre-training."""

from jaxsz.models.architecture import Architecture
from jaxsz.tasks.base import Task
from jaxsz.tasks.labelled import Detection, SeizureTypes
from jaxsz.tasks.pretraining import Pretraining

DETECTION, TYPES, PRETRAINING = Detection(), SeizureTypes(), Pretraining()
TASKS: dict[str, Task] = {task.name: task for task in (DETECTION, TYPES, PRETRAINING)}
"""By the name that configs, model cards and results store."""

__all__ = ["DETECTION", "PRETRAINING", "TASKS", "TYPES", "Task", "task_of"]


def task_of(name: str, network: Architecture | None = None) -> Task:
    """What `network` learns in a run whose `task` is `name`. A pretext network pre-trains."""
    return PRETRAINING if network and network.is_pretext else TASKS[name]
