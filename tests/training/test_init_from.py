import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from jaxsz import InputError, load_model, open_corpus
from jaxsz.configuration.specs import network_spec
from jaxsz.inference.card import ModelCard
from jaxsz.inference.model import STARTER
from jaxsz.models.architecture import Architecture
from jaxsz.models.registry import NETWORKS
from jaxsz.runs.matching import misfits, with_encoder
from jaxsz.runs.saved_runs import SavedRun
from jaxsz.storage import read_arrays, write_arrays
from jaxsz.training.inputs import build_index, folds_of, open_data
from jaxsz.training.model_checks import check_model
from jaxsz.training.stages import build_stages
from tests.runs import out_of_fold, results_of, run, small_config, snapshot

EEGNET = {"model.name": "examples.eegnet:EEGNet", "train.max_steps": 30}
FROM_STARTER = {"train.init_from": "starter", "data.labels": "seizure=*", "train.max_steps": 4}


def planned(name, corpus, source, settings=None):
    """The stages that would run, and the record of what they would take. Nothing trains."""
    config = small_config(name, corpus, {"train.init_from": source, **(settings or {})})
    index = build_index(config, open_data(config), check_model(config))
    folds = folds_of(config, index)
    spec = network_spec(config, len(index.classes), len(index.types))
    stages = build_stages(config, spec, index, folds)
    return stages, stages[-1].transfer.record(folds)


def weights(folder, fold=0):
    return read_arrays(folder / "model" / f"fold-{fold}.npz")


def with_card(source, folder, **fields):
    shutil.copytree(source / "model", folder / "model")
    card = ModelCard.read(folder / "model/model.json")
    replace(card, **fields).write(folder / "model/model.json")
    return folder


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(Path(__file__).parents[1] / "formats/format-1.zip") as archive:
        archive.extractall(folder)
    return folder / "models"


@pytest.fixture(scope="module")
def tuned(tmp_path_factory, small_corpus):
    folder = tmp_path_factory.mktemp("tuned")
    run("causal", small_corpus, folder, {**FROM_STARTER, "train.freeze_encoder": True})
    return folder


def test_a_frozen_encoder_is_the_saved_one_and_the_output_layer_learns(tuned):
    for fold in range(2):
        before, after = read_arrays(STARTER / f"fold-{fold}.npz"), weights(tuned, fold)
        changed = {name for name in before if not np.array_equal(before[name], after[name])}
        assert changed == {"score/kernel", "score/bias", "calibration"}
        assert np.abs(before["score/kernel"] - after["score/kernel"]).max() < 0.02


def test_the_results_the_report_and_the_model_say_where_it_started(tuned):
    origin, page = results_of(tuned)["init_from"], (tuned / "report.html").read_text()
    assert origin["run"] == "starter"
    assert [fold["source_fold"] for fold in origin["folds"]] == [0, 1]
    assert not origin["seen_test_patients"] + origin["differences"] + origin["unused"]
    (stage,) = origin["stages"]
    assert set(stage["taken"]) == set(weights(tuned)) - {"calibration"}
    assert stage["frozen"]
    assert "score/kernel" in page
    assert "have seen" not in page
    card, starter = load_model(tuned).card, ModelCard.read(STARTER / "model.json")
    assert card.notice.endswith(starter.notice)
    assert set(card.folds[1].patients) > set(starter.folds[1].patients)


def test_on_its_own_folds_a_run_starts_with_the_scores_that_it_ended_with(
    eegnet_run, small_corpus, tmp_path, capsys
):
    settings = {"train.init_from": eegnet_run, "cv.load_split": eegnet_run, "seed": 5}
    results = run("custom", small_corpus, tmp_path, {**EEGNET, **settings})
    saved, refitted = results["comparisons"]
    assert saved["name"] == "the starting model"
    for name, metric in results_of(eegnet_run)["metrics"].items():
        for before in (saved, refitted):
            assert before["metrics"][name]["value"] == pytest.approx(metric["value"])
    assert not np.allclose(out_of_fold(tmp_path), out_of_fold(eegnet_run))
    said = capsys.readouterr().err
    assert f"takes {len(weights(tmp_path))} of its {len(weights(tmp_path))} weight arrays" in said
    assert "has seen" not in said


@pytest.mark.parametrize("split", ["patient", "seizure", "none"])
def test_a_source_that_saw_scored_patients_is_refused(eegnet_run, small_corpus, tmp_path, split):
    everyone = sorted({recording.patient for recording in open_corpus(small_corpus)})
    cards = ModelCard.read(eegnet_run / "model/model.json").folds
    folds = tuple(replace(card, patients=everyone) for card in cards)
    source = with_card(eegnet_run, tmp_path / "source", folds=folds)
    settings = {**EEGNET, "train.init_from": source, "cv.split": split}
    # A model without its run has no folds to take.
    with pytest.raises(InputError, match=r"learnt from \d+ of the.*high\. Leave out its patients"):
        run("custom", small_corpus, tmp_path / "run", settings)
    assert not (tmp_path / "run").exists()


def test_a_source_that_saw_the_recordings_under_other_names_is_refused(
    eegnet_run, small_corpus, tmp_path
):
    cards = ModelCard.read(eegnet_run / "model/model.json").folds
    folds = (replace(cards[0], patients=["someone else"]),)
    source = with_card(eegnet_run, tmp_path / "source", folds=folds)
    _, record = planned("custom", small_corpus, source, EEGNET)
    assert record["seen_test_patients"] == cards[0].patients
    with pytest.raises(InputError, match=f"learnt from {len(cards[0].patients)} of the patients"):
        run("custom", small_corpus, tmp_path / "run", {**EEGNET, "train.init_from": source})


def test_patients_that_only_an_ancestor_saw_count_as_seen(eegnet_run, small_corpus, tmp_path):
    two = sorted({recording.patient for recording in open_corpus(small_corpus)})[:2]
    cards = ModelCard.read(eegnet_run / "model/model.json").folds
    folds = tuple(replace(card, patients=two, fingerprints=[]) for card in cards)
    ancestor, parent = with_card(eegnet_run, tmp_path / "ancestor", folds=folds), tmp_path / "b"
    settings = {**EEGNET, "train.init_from": ancestor, "data.without_patients": two}
    assert run("custom", small_corpus, parent, settings)["init_from"]["seen_test_patients"] == []

    shutil.rmtree(ancestor)
    _, record = planned("custom", small_corpus, parent, EEGNET)
    assert set(two) <= set(record["seen_test_patients"])


def test_each_fold_takes_the_saved_fold_that_saw_fewest_of_its_test_patients(
    eegnet_run, small_corpus, tmp_path
):
    cards = ModelCard.read(eegnet_run / "model/model.json").folds
    swapped = with_card(eegnet_run, tmp_path, folds=cards[::-1])
    _, record = planned("custom", small_corpus, swapped, EEGNET)
    assert [fold["source_fold"] for fold in record["folds"]] == [1, 0]
    assert record["seen_test_patients"] == []


@pytest.mark.slow
def test_a_run_does_not_resume_from_other_weights(eegnet_run, small_corpus, tmp_path):
    source, folder = with_card(eegnet_run, tmp_path / "source"), tmp_path / "run"
    settings = {**EEGNET, "train.init_from": source}
    run("custom", small_corpus, folder, settings)
    (folder / "results.json").unlink()
    saved, before, own = SavedRun(source, "train.init_from"), snapshot(folder), weights(source, 1)
    saved.arrays(1)
    write_arrays(source / "model/fold-1.npz", own | {"head/bias": own["head/bias"] + 1})
    with pytest.raises(InputError, match=r"train\.init_from=.* gives other weights"):
        run("custom", small_corpus, folder, settings)
    with pytest.raises(InputError, match="changed while this run was training"):
        saved.arrays(1)
    assert snapshot(folder) == before
    write_arrays(source / "model/fold-1.npz", own)
    assert run("custom", small_corpus, folder, settings)["init_from"]["run"] == str(source)


def test_saved_weights_replace_the_stages_that_would_train_them(hybrid_run, small_corpus):
    stages, record = planned("hybrid", small_corpus, hybrid_run)
    assert [stage.name for stage in stages] == ["finetune"]
    assert record["skipped_stages"] == ["cnn", "rnn", "head"]
    assert set(record["stages"][0]["taken"]) == set(weights(hybrid_run))


def test_a_head_of_equal_shape_for_other_classes_is_trained_anew(hybrid_run, small_corpus):
    _, record = planned("hybrid", small_corpus, hybrid_run, {"task": "detection"})
    head, finetune = record["stages"]
    assert (head["name"], finetune["name"]) == ("head", "finetune")
    output = ["classifier/output/bias", "classifier/output/kernel"]
    assert head["not_taken"] == dict.fromkeys(output, "trained for other classes")
    assert sorted(record["unused"]) == output
    assert len(finetune["from_earlier_stages"]) == finetune["arrays"]


def test_with_other_leads_the_first_layer_is_fresh_and_cannot_be_frozen(hybrid_run, small_corpus):
    other = {"data.montage": "FP1-F7,F7-T3"}
    _, record = planned("cnn", small_corpus, hybrid_run, other)
    (stage,) = record["stages"]
    assert "data.montage=FP1-F7,F7-T3,FP2-F8,F8-T4" in record["differences"]
    assert stage["not_taken"]["cnn/conv1/kernel"].startswith("shape")
    assert stage["not_taken"]["cnn/conv1/bias"] == "its layer has another shape"
    assert "cnn/conv2/kernel" in stage["taken"]
    with pytest.raises(InputError, match=r"untrained.*cnn/conv1"):
        planned("cnn", small_corpus, hybrid_run, {**other, "train.freeze_encoder": True})


def test_in_distillation_the_teacher_and_both_students_still_run(hybrid_run, small_corpus):
    teacher = {"stages.teacher.network": "cnn", "stages.student.teacher": "cnn"}
    _, record = planned("distill", small_corpus, hybrid_run, teacher)
    taken = {stage["name"]: bool(stage["taken"]) for stage in record["stages"]}
    assert taken == {"teacher": True, "alone": False, "student": False}


def test_a_released_model_is_taken_whole_with_the_settings_that_the_refusal_names(
    released, small_corpus
):
    with pytest.raises(InputError, match=r"no weight of.*features\.groups=bands,shape,rhythm"):
        planned("causal", small_corpus, released / "causal", {"model.width": 8})
    _, record = planned(
        "causal", small_corpus, released / "causal", {"features.groups": "bands,shape,rhythm"}
    )
    assert not record["stages"][0]["not_taken"]
    assert not record["unused"]


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("cnn", "causal", "no weight of 'causal' .* the config of 'causal'"),
        ("cnn", "sgd", "must be a neural network"),
        ("cnn", "absent", r"train\.init_from: .* does not exist"),
        ("baseline:sgd", "sgd", "'sgd' is no network"),
    ],
)
def test_a_useless_source_is_refused_before_any_data_is_read(
    released, tmp_path, name, source, message
):
    with pytest.raises(InputError, match=message):
        run(name, tmp_path / "no data", tmp_path / "run", {"train.init_from": released / source})
    assert not (tmp_path / "run").exists()


def test_only_a_saved_encoder_can_be_frozen(small_corpus):
    with pytest.raises(InputError, match=r"train\.freeze_encoder needs train\.init_from"):
        small_config("cnn", small_corpus, {"train.freeze_encoder": True})


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_every_network_has_an_output_layer_and_an_encoder_to_freeze(name):
    network = Architecture(
        network_spec(small_config(NETWORKS[name].config, "/data", {"model.name": name}), 2)
    )
    shapes = {key: x.shape for key, x in network.shapes.items()}
    assert not misfits(network, shapes)
    outputs = misfits(network, shapes, other_classes=True)
    assert outputs
    gates = 3 if name == "chrononet" else 1  # Its last layer is a GRU.
    assert all(shapes[key][-1] <= 2 * gates for key in outputs)
    assert with_encoder(network, outputs).encoder_parts
