"""What the commands say about the mistakes that a new user is likely to make."""

import shutil

import pytest

from jaxsz import InputError, open_corpus
from jaxsz.__main__ import main
from jaxsz.configuration.corpus_paths import absent_roots
from jaxsz.configuration.loading import load_config
from jaxsz.data.cache import prepare
from jaxsz.signals.montage import MONTAGES
from jaxsz.training.inputs import prepare_signals
from jaxsz.user_code import resolve
from tests.corpus_files import edf, write
from tests.runs import run, train_arguments
from tests.sweeps.examples import KNN, run_sweep, statuses, write_sweep


@pytest.fixture
def bipolar(tmp_path):
    """Three recordings with the channels of CHB-MIT, and a seizure in each."""
    for name in "abc":
        edf(tmp_path / f"eeg/{name}.edf", 10, labels=MONTAGES["banana18"])
    rows = "".join(f"{name}.edf,{name},2,5\n" for name in "abc")
    write(tmp_path / "eeg/seizures.csv", f"file,patient,onset,offset\n{rows}")
    return tmp_path / "eeg"


def test_a_sweep_without_its_corpus_is_refused_once_and_writes_nothing(tmp_path, capsys):
    file = write_sweep(tmp_path / "grid.py", {**KNN, "seed": [0, 1]})
    assert run_sweep(file, tmp_path / "absent", "--dry-run") == 0
    assert capsys.readouterr().err.count("absent does not exist on this machine") == 1
    assert run_sweep(file, tmp_path / "absent") == 2
    assert capsys.readouterr().err.count("absent does not exist") == 1
    assert not (tmp_path / "out").exists()


def test_a_slurm_job_without_its_corpus_says_so_in_the_table(tmp_path):
    file = write_sweep(tmp_path / "grid.py", KNN)
    (tmp_path / "out/slurm").mkdir(parents=True)
    assert run_sweep(file, tmp_path / "absent") == 2
    assert statuses(file) == ["failed"]


def test_an_absent_corpus_stops_no_trial_that_can_run_or_has_finished(small_corpus, tmp_path):
    roots = [str(tmp_path / "absent"), str(shutil.copytree(small_corpus, tmp_path / "copy"))]
    file = write_sweep(tmp_path / "grid.py", {**KNN, "cv.folds": 2, "data.root": roots})
    command = ["sweep", f"--config={file}", f"--workdir={tmp_path / 'out'}"]
    for _ in range(2):
        (tmp_path / "out/table.json").unlink(missing_ok=True)
        assert main(command) == 2
        assert statuses(file) == ["failed", "finished"]
        shutil.rmtree(tmp_path / "copy", ignore_errors=True)


def test_a_dry_run_warns_of_an_absent_corpus(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxsz.training.dry_run.dry_run", lambda *_: [])
    for root, warns in [(tmp_path / "absent", True), (tmp_path, False)]:
        assert main(["train", "--config=causal", f"--config.data.root={root}", "--dry-run"]) == 0
        assert ("does not exist on this machine" in capsys.readouterr().err) == warns


def test_the_path_for_a_reader_of_ones_own_need_not_exist(tmp_path):
    config = load_config("causal", {"data.root": f"{tmp_path},{tmp_path / 'absent'}"})
    assert absent_roots(config) == [str(tmp_path / "absent")]
    config.data.reader = "mine:read"
    assert absent_roots(config) == []


@pytest.mark.parametrize(("workdir", "warns"), [("eeg", True), ("eeg/a", True), ("eeg2", False)])
def test_a_run_folder_among_the_recordings(bipolar, capsys, workdir, warns):
    main(["train", *train_arguments("baseline:knn", bipolar, bipolar.parent / workdir)])
    assert ("among the recordings" in capsys.readouterr().err) == warns


@pytest.mark.parametrize("verb", ["train", "sweep"])
def test_the_data_option_points_to_its_config_key(verb, capsys):
    for option, hinted in [("--data", True), ("--date", False)]:
        with pytest.raises(SystemExit, match="2"):
            main([verb, "--config=causal", "--workdir=out", option, "my-eeg"])
        assert ("--config.data.root=DIR" in capsys.readouterr().err) == hinted


def test_a_module_is_named_without_its_suffix(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    write(tmp_path / "with_suffix.py", "class Mine: ...")
    with pytest.raises(InputError, match=r"without \.py"):
        resolve("with_suffix.py:Mine", "model.name")


def test_describe_gives_a_shared_reason_once(bipolar, capsys):
    assert main(["describe", str(bipolar), "--montage=tcp20"]) == 2
    out, err = capsys.readouterr()
    reason = "  3 recordings: The channels cannot supply C3-CZ, CZ-C4. Use the montage banana18 or"
    assert reason in out
    assert (out + err).count("cannot supply") == 1
    assert "P4-O2\n    a.edf\n    b.edf\n    c.edf\n    Seizures lost: 3.\n" in out
    assert "The causal detector also reads recordings that lack some leads" in out


def test_only_a_saved_model_is_said_to_keep_its_leads(bipolar):
    config = load_config("hybrid", {"data.root": str(bipolar), "data.montage": "tcp20"})
    with pytest.raises(InputError, match=r"CZ-C4\. Use --config\.data\.montage=banana18"):
        prepare_signals(config, open_corpus(bipolar), any_leads=False)
    with pytest.raises(InputError, match="A saved model keeps its leads"):
        prepare(open_corpus(bipolar), "tcp20", 200, setting="")


def test_the_warning_of_fewer_leads_names_files_and_leads(bipolar, tmp_path):
    signals = prepare(open_corpus(bipolar), "tcp20", 1, folder=tmp_path / "c", any_leads=True)
    assert signals.warnings[-1].endswith("as few as 18. Missing: C3-CZ, CZ-C4 in a.edf and 2 more.")


def test_describe_says_where_the_table_is(bipolar, capsys):
    table = bipolar / "seizures.csv"
    for place, shown in [(table, table.name), (bipolar.parent / table.name, "../seizures.csv")]:
        table = table.rename(place)
        assert main(["describe", str(bipolar)]) == 0
        assert f"Columns of {shown}\n" in capsys.readouterr().out
    table.unlink()
    with pytest.raises(
        InputError, match=r"Save a seizures\.csv .* onset and offset in that folder"
    ):
        open_corpus(bipolar)


def test_a_limit_of_zero_steps_is_called_not_set(small_corpus, tmp_path):
    run("baseline:sgd", small_corpus, tmp_path)
    with pytest.raises(InputError, match=r"train\.max_steps is not set there and 5 here"):
        run("baseline:sgd", small_corpus, tmp_path, {"train.max_steps": 5})
