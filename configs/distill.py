"""Distillation of SeizureNet into a ResNet-8 of 77,847 parameters (Asif et al. 2020).

    python -m jaxsz.train --config configs/distill.py --config.data.root=CORPUS

Each fold trains the teacher, the student alone for comparison, and the student with the frozen
teacher. `distill.teacher=RUN` takes the teacher from a saved run instead. With `distill.alpha`
above 0 the teacher goes on learning beside the student; the variant `:joint` starts both afresh.
`:short` has a small teacher and few epochs, for a small corpus on a CPU.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.loading import read_config
from jaxsz.configuration.schema import stage
from jaxsz.errors import unknown


def get_config(variant: str = "frozen") -> ConfigDict:
    config = read_config("seizurenet")
    config.model.name = "resnet8"
    # The highest frequency that the student reads. The `model.*` keys describe its teacher.
    config.features.f_max_hz = 48.0
    # The highest frequency that each member of the teacher reads.
    config.model.f_max_hz = (48.0, 24.0, 96.0)

    config.train.stages = ("teacher", "alone", "student")
    config.stages = ConfigDict()
    config.stages.teacher = stage(network="seizurenet", epochs=400, compare="teacher")
    config.stages.alone = stage(epochs=400, compare="student without the teacher")
    config.stages.student = stage(epochs=400, teacher="seizurenet")
    # The demo's teacher is small, and only beats a student that trains for less long than it does.
    config.demo += ("stages.alone.epochs=2", "stages.student.epochs=2")

    if variant == "joint":
        config.train.stages = ("alone", "student")
        config.distill.alpha = 0.5
    elif variant == "short":
        config.model.update(size="small", image_size=32, members_run="stacked")
        config.train.batch_size = 32
        config.train.class_weights = True
        config.optimizer.learning_rate = 3e-3
        for name, epochs in {"teacher": 14, "alone": 7, "student": 7}.items():
            config.stages[name].epochs = epochs
    elif variant != "frozen":
        raise unknown("variant", variant, ["frozen", "joint", "short"])
    return config
