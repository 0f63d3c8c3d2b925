"""SeizureNet (Asif et al. 2020): three DenseNets on saliency-encoded spectra.

    python -m jaxsz.train --config configs/seizurenet.py --config.data.root=CORPUS

The schedule is the paper's, and the folds hold out whole patients. The variants `:paper_seizure`
and `:paper_patient` have the paper's seven types of TUSZ, and its 5 seizure-wise or 3 patient-wise
folds. Those three hold out a quarter of the training data to choose an epoch. `:fixed`,
`:paper_seizure_fixed` and `:paper_patient_fixed` train on all of it and keep the last weights, as
the paper does. On the synthetic corpus the members are small, and stacked, which compiles sooner.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.schema import base_config, stage
from jaxsz.errors import unknown

_VARIANTS = (
    "patient",
    "paper_seizure",
    "paper_patient",
    "fixed",
    "paper_seizure_fixed",
    "paper_patient_fixed",
)


def get_config(variant: str = "patient") -> ConfigDict:
    if variant not in _VARIANTS:
        raise unknown("variant", variant, _VARIANTS)
    config = base_config()
    config.data.montage = "tcp20"
    config.data.shift_s = 0.5

    config.model.name = "seizurenet"
    # "full" has the paper's members, and "small" has narrow and shallow ones.
    config.model.size = "full"
    config.model.image_size = 224  # The side of the square pictures that the members read.
    config.model.dropout = 0.2  # The rate of dropout in the dense layers.
    # The members run "in_turn", or "stacked": their dense blocks side by side, under `vmap`.
    config.model.members_run = "in_turn"
    config.model.maps = "all"  # "all" three saliency maps, or "ft" for the log spectrum alone.
    config.model.residual_2d = False  # Take the spectral residual of the FT map as a picture.

    # Multi-spectral sampling gives each member its own frequency limit and step between windows.
    # The defaults are one draw from the paper's choices. If false, all members read every window,
    # up to `features.f_max_hz`.
    config.model.sampling = True
    config.features.f_max_hz = 48.0  # The three members read up to 1, ½ and 2 times this frequency.
    # Each member's own limit, which holds instead if it is above 0.
    config.model.f_max_hz = (0.0, 0.0, 0.0)
    config.model.step_s = (0.5, 1.0, 1.0)  # The time between each member's training windows.

    config.train.stages = ("fit",)
    config.stages.fit = stage(epochs=400)
    config.train.batch_size = 50
    config.train.class_weights = False
    config.train.folds_at_once = 0

    config.optimizer.learning_rate = 1e-3
    config.optimizer.schedule = "steps"
    config.optimizer.l2 = 5e-4
    config.report.embedding = True

    config.demo = (
        "model.size=small",
        "model.image_size=32",
        "model.members_run=stacked",
        "train.max_steps=500",
        "train.batch_size=20",
        "train.max_validation_windows=40",
        "optimizer.learning_rate=5e-3",
    )

    if variant.startswith("paper"):
        config.data.labels = "tusz7"
    if variant.startswith("paper_seizure"):
        config.cv.split = "seizure"
        config.cv.folds = 5
    if variant.endswith("fixed"):
        config.cv.validation_share = 0.0
    return config
