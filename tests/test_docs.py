"""The commands, Python examples and links of the README and the manual."""

import importlib
import re
import shlex
import shutil
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest

from jaxsz import load_model, open_corpus, predict, read_eeg
from jaxsz.__main__ import main
from jaxsz.configuration.loading import load_config
from jaxsz.corpora.synthetic import write_corpus
from jaxsz.inference.card import ModelCard
from jaxsz.signals.montage import MONTAGES
from jaxsz.sweeps.trials import load_sweep
from tests.edf_files import noise, write_edf
from tests.runs import SMALL

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CORPORA = "CORPUS TUSZ SIENA CHBMIT my-eeg tusz/edf/eval data/tusz data/chbmit data/siena data/bids"
TINY = {**SMALL, "cv.repeats": 1, "data.labels": "corpus", "data.shift_s": 1, "train.max_steps": 2}
TINY_MODELS = {
    "seizurenet|distill": {"model.size": "small", "model.image_size": 32},
    "baseline": {"features.f_max_hz": 12},
}
# These need other hosts, a scheduler or the GPU compiler, and have tests of their own.
ELSEWHERE = ("--coordinator", "--slurm", "--for")


def blocks(language):
    for page in PAGES:
        found = re.findall(rf"^ *```{language}\n(.*?)^ *```", page.read_text(), re.M | re.S)
        yield from ((page.stem, dedent(code).replace("/data/", "data/")) for code in found)


def commands(*verbs):
    for page, code in blocks("sh"):
        variables = dict(re.findall(r'^(\w+)="(.*?)"$', code, re.M | re.S), INDEX="0")
        for name, value in variables.items():
            code = code.replace(f"${name}", " ".join(value.split()))
        for line in code.replace("\\\n", " ").splitlines():
            if match := re.match(r"(?:launch/local.sh )?(?:jaxsz |python -m jaxsz\.)(.*)", line):
                words = shlex.split(match[1], comments=True)
                if words[0] in verbs and not any(flag in words for flag in ELSEWHERE):
                    slow = [pytest.mark.slow] * ("--all" in words or "--trust-code" in words)
                    yield pytest.param(words, id=f"{page}: {' '.join(words)[:50]}", marks=slow)


@pytest.fixture(scope="module")
def recording(small_corpus):
    return next(each.path for each in open_corpus(small_corpus) if each.seizures)


@pytest.fixture(scope="module")
def other_corpus(tmp_path_factory):
    root = tmp_path_factory.mktemp("docs") / "other"
    write_corpus(root, patients=2, duration_s=(10, 12), types=("fnsz",), seed=1)
    return root


@pytest.fixture
def desk(tmp_path, monkeypatch, small_corpus, other_corpus, recording):
    """A working folder with small stand-ins for the corpora and files that the docs name."""
    for name in [*CORPORA.split(), "data/epilepsiae/surf30"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).symlink_to(small_corpus)
    (tmp_path / "OTHER").symlink_to(other_corpus)
    for name in ("night.edf", "recording.edf", "more/day.edf"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(recording, tmp_path / name)
    for _, code in blocks("python"):
        if named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def runs(desk, hybrid_run, detector_run, causal_run):
    for name, run in {"hybrid": hybrid_run, "detector": detector_run, "causal": causal_run}.items():
        shutil.copytree(run / "model", desk / "runs" / name / "model")


def stand_in_for_earlier_step(text):
    """Supplies the model that an earlier step of a guide writes with `train` or `adapt`."""
    if named := re.search(r'(?:--model |load_model\(")(runs/(?:final|ward))', text):
        shutil.copytree("runs/causal", named[1])


@pytest.mark.parametrize("words", list(commands("train", "sweep")))
def test_training_commands_have_valid_settings(words, desk):
    assert main([*words, "--show-config" if words[0] == "train" else "--dry-run"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("words", list(commands("train", "sweep")))
def test_training_commands_run_at_a_small_size(words, desk):
    settings = {**TINY, "data.root": "CORPUS"}
    for pattern, more in TINY_MODELS.items():
        settings |= more if re.search(pattern, words[2]) else {}
    if "--config.cv.split=chronological" in words:  # Each patient here has two seizures at most.
        settings |= {"data.patients": "*", "cv.validation_share": 0, "detection.threshold": 0.5}
    small = [f"--config.{key}={value}" for key, value in settings.items()]
    if "--config.train.init_from=runs/pretrained" in words:  # The command before it writes that.
        before = ["train", "--config=dcrnn:pretrain_only", "--workdir=runs/pretrained"]
        write_corpus(desk / "unlabelled", patients=3, duration_s=(30, 32), types=("fnsz",), seed=1)
        assert main([*before, *small, "--config.data.root=unlabelled"]) == 0
        seen = ModelCard.read(desk / "runs/pretrained/model/model.json").folds[0].patients
        small += [f"--config.data.without_patients={','.join(seen)}"]
    if words[0] == "sweep":
        small += ["--shard=0/99"]
    assert main([*words, *small, "--workdir=small"]) == 0
    assert "--dry-run" in words or any(desk.glob("small/**/results.json"))


@pytest.mark.parametrize("words", list(commands("describe")))
def test_describe_commands_run(words, desk):
    Path("my-eeg").unlink()
    Path("my-eeg").mkdir()
    write_edf(Path("my-eeg/night1.edf"), noise(19, 256 * 20), events=[b"+3\x155\x14seizure\x14"])
    Path("my-eeg/seizures.csv").write_text("file,patient,onset,offset\nnight1.edf,A,3,8\n")
    assert main(words) == 0


@pytest.mark.parametrize(
    "words", list(commands("predict", "evaluate", "adapt", "score", "latency", "export"))
)
def test_commands_for_trained_models_run(words, runs, request):
    stand_in_for_earlier_step(" ".join(words))
    if "runs/eegnet" in words:
        shutil.copytree(request.getfixturevalue("eegnet_run") / "model", "runs/eegnet/model")
    if words[0] == "score":
        arguments = ["--model=runs/causal", "CORPUS", "--out=predictions", "--no-page"]
        assert predict.main(arguments) == 0
    if words[-1].endswith(".onnx"):
        pytest.importorskip("jax2onnx")
    assert main(words + ["--seconds=0.01"] * (words[0] == "latency")) == 0


def export_for(code):
    """Writes the export that an example opens, and returns the names that it takes as given."""
    model = load_model("runs/detector")
    window = noise(len(model.leads), model.card.windowing.step_samples).astype(np.float32)
    if "detector.zip" in code:
        assert main(["export", "--model=runs/detector", "--out=detector.zip"]) == 0
        return {"windows": [window] * 2}
    pytest.importorskip("jax2onnx")
    assert main(["export", "--model=runs/detector", "--out=detector.onnx"]) == 0
    state = np.zeros((len(model.card.folds), model.folds.architecture.carry_size), np.float32)
    modules = {name: importlib.import_module(name) for name in ("json", "onnxruntime")}
    return {"windows": window[None], "restart": np.ones(1, bool), "state": state, **modules}


@pytest.mark.parametrize("code", [pytest.param(code, id=page) for page, code in blocks("python")])
def test_python_examples_run(code, runs, desk):
    if "def get_config" in code:
        (desk / "mine.py").write_text(code)
        assert load_sweep("mine.py", {}).trials if "base_sweep" in code else load_config("mine.py")
        return
    if "detector.zip" in code or "detector.onnx" in code:
        exec(code, export_for(code))
        return
    stand_in_for_earlier_step(code)
    eeg = read_eeg("recording.edf", MONTAGES["referential19"])
    amplifier = np.array_split(eeg.signal, 7, axis=1)
    exec(code, {"channels": eeg.leads, "rate_hz": eeg.rate_hz, "amplifier": amplifier})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
