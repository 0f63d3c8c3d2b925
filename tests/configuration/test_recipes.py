"""The named recipes hold the settings with which their documented scores were measured."""

import pytest

from jaxsz import load_config
from jaxsz.configuration.overrides import flatten

SIENA = (
    "cv.split=seizure data.montage=FP1-F7,F7-T3,T3-T5,FP1-F3,F3-C3,C3-P3,FP2-F4,F4-C4,C4-P4,"
    "FP2-F8,F8-T4,T4-T6,FZ-CZ,CZ-PZ"
)
MEASURED = {
    "siena_excerpts:hybrid": f"hybrid:short {SIENA}",
    "siena_excerpts:knn": f"baseline:knn {SIENA} data.shift_s=1",
    "siena_excerpts:distill": f"""distill {SIENA} model.size=small model.image_size=32
        model.members_run=stacked train.batch_size=32 train.class_weights=true
        optimizer.learning_rate=3e-3 stages.teacher.epochs=14 stages.alone.epochs=7
        stages.student.epochs=7""",
    "detector:short": """detector:cnn2d_lstm data.montage=banana18 features.name=bands cv.folds=5
        train.slice_s=0 train.batch_size=16 train.max_steps=300 train.validations_per_epoch=1
        train.max_validation_windows=150 optimizer.learning_rate=2.5e-4 augment.gain_db=3
        augment.tilt_db=4 augment.hum_uv=10""",
}


@pytest.mark.parametrize("name", MEASURED)
def test_a_recipe_equals_its_flags(name):
    source, *flags = MEASURED[name].split()
    expected = load_config(source, dict(flag.split("=") for flag in flags), demo=False)
    assert flatten(load_config(name, demo=False)) == flatten(expected)


@pytest.mark.parametrize(
    ("name", "stages"),
    [("hybrid", "cnn rnn head"), ("bcnn", "cnn head"), ("brnn", "rnn head"), ("cnn", "cnn")],
)
def test_the_bilinear_networks_share_the_detection_variant(name, stages):
    config = load_config(f"{name}:detection")
    assert (config.task, " ".join(config.train.stages)) == ("detection", stages)
