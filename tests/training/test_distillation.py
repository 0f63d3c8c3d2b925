import jax
import numpy as np
import pytest
from scipy.special import log_softmax, rel_entr, softmax

from jaxsz import InputError, load_model
from jaxsz.tasks.losses import Distillation, window_losses
from tests.runs import out_of_fold, results_of, run

# The plain CNN is a teacher that compiles quickly.
SETTINGS = {
    "data.shift_s": 1.5,
    "train.max_steps": 4,
    "train.folds_at_once": 2,
    "report.embedding": False,
    "stages.teacher.network": "cnn",
    "stages.student.teacher": "cnn",
}


def test_the_loss_equals_its_definition_and_the_student_does_not_teach():
    student, teacher = np.random.default_rng(0).normal(scale=3, size=(2, 5, 4)).astype(np.float32)
    labels, rows = np.array([0, 1, 2, 3, 0]), np.arange(5)
    expected = (
        -1.0 * log_softmax(teacher, 1)[rows, labels]
        - 0.5 * log_softmax(student, 1)[rows, labels]
        + 0.25 * 16 * rel_entr(softmax(teacher / 4, 1), softmax(student / 4, 1)).sum(1)
    )
    actual = window_losses(student, labels, teacher, Distillation(1, 0.5, 0.25, 4))
    np.testing.assert_allclose(actual, expected, rtol=1e-5)
    gradient = jax.grad(lambda t: window_losses(student, labels, t, Distillation(0, 1, 1, 4)).sum())
    assert not gradient(teacher).any()


@pytest.fixture(scope="module")
def distilled(tmp_path_factory, small_corpus):
    folder = tmp_path_factory.mktemp("distilled")
    run("distill", small_corpus, folder, {**SETTINGS, "report.embedding": True})
    return folder


@pytest.fixture(scope="module")
def teacher(tmp_path_factory, small_corpus):
    """The teacher stage as a run of its own."""
    folder = tmp_path_factory.mktemp("teacher")
    alone = {"model.name": "cnn", "train.stages": "teacher"}
    run("distill", small_corpus, folder, {**SETTINGS, **alone})
    return folder


def losses(folder, stage):
    stages = [each for fold in results_of(folder)["folds"] for each in fold["stages"]]
    return [each["history"][-1]["validation_loss"] for each in stages if each["name"] == stage]


def test_the_student_is_reported_with_and_without_its_teacher(distilled, teacher):
    results = results_of(distilled)
    compared = {each["name"]: each["metrics"] for each in results["comparisons"]}
    assert list(compared) == ["teacher", "student without the teacher"]
    assert compared["teacher"] == results_of(teacher)["metrics"]
    assert losses(distilled, "student") != losses(distilled, "alone")
    assert len(results["embedding"]["points"]) == results["folds"][0]["windows"]["test"]
    assert "t-SNE" in (distilled / "report.html").read_text()


def test_a_saved_teacher_teaches_as_it_did_within_the_run(
    distilled, teacher, small_corpus, tmp_path
):
    saved = {"distill.teacher": str(teacher), "train.stages": "teacher,student"}
    results = run("distill", small_corpus, tmp_path, {**SETTINGS, **saved})
    assert [stage["name"] for stage in results["folds"][0]["stages"]] == ["student"]
    np.testing.assert_allclose(out_of_fold(tmp_path), out_of_fold(distilled), atol=1e-5)


@pytest.mark.parametrize("other", [{"seed": 1}, {"cv.split": "seizure"}])
def test_a_teacher_that_saw_the_test_data_is_refused(teacher, small_corpus, tmp_path, other):
    with pytest.raises(InputError, match=r"has seen test data.*cv\.load_split"):
        run(
            "distill",
            small_corpus,
            tmp_path,
            {**SETTINGS, "distill.teacher": str(teacher), **other},
        )


@pytest.mark.slow
def test_joint_training_without_the_divergence_is_the_student_alone(small_corpus, tmp_path):
    weights = {"distill.alpha": 1, "distill.beta": 1, "distill.gamma": 0}
    settings = {key: value for key, value in SETTINGS.items() if key != "stages.teacher.network"}
    results = run("distill:joint", small_corpus, tmp_path, {**settings, **weights})
    np.testing.assert_allclose(losses(tmp_path, "student"), losses(tmp_path, "alone"), atol=1e-4)
    alone, joint = (stage["history"][0]["train_loss"] for stage in results["folds"][0]["stages"])
    assert joint > alone + 0.1  # The teacher's own cross-entropy.
    assert load_model(tmp_path).card.spec.name == "resnet8"
