"""A URL is refused wherever a path is taken. None is ever opened."""

from pathlib import Path

import pytest

import jaxsz
from jaxsz import InputError
from jaxsz.__main__ import main
from jaxsz.configuration.loading import load_config
from jaxsz.storage import user_path
from jaxsz.training.experiment import train

URL = "gs://bucket/x"
TRAIN = "train --config=baseline:sgd"


@pytest.fixture(autouse=True)
def nothing_is_created(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "command",
    [
        f"{TRAIN} --workdir {URL}",
        f"{TRAIN} --workdir=s3://bucket",
        f"{TRAIN} --config.data.root={URL}",
        f"{TRAIN} --config.data.root=here,{URL}",
        f"{TRAIN} --config.data.root=['{URL}','here']",
        f"{TRAIN} --config.data.cache={URL}",
        f"{TRAIN} --config.data.table={URL}",
        f"{TRAIN} --config.cv.load_split={URL}",
        f"train --config=distill --config.distill.teacher={URL}",
        "train --config=gs://bucket",
        f"train --config={URL}.py:paper",
        f"sweep --config=liu_models --workdir={URL}",
        f"sweep --config=liu_models --workdir=out --config.data.root={URL}",
        f"sweep --config={URL}.py --workdir=out",
        f"evaluate --model={URL} --data=here",
        f"predict --model=run a.edf --out={URL}",
        f"predict --model=run {URL}.edf --out=out",
        f"export --model={URL} --out=model.zip",
        f"export --model=run --out={URL}",
        f"latency --model={URL}",
        f"score --ref={URL} --hyp=here",
        f"describe {URL}",
    ],
)
def test_commands_name_a_mount_as_the_remedy(command, capsys):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "://bucket" in line
    assert "Mount the storage" in line


@pytest.mark.parametrize("variable", ["JAXSZ_CACHE", "JAX_COMPILATION_CACHE_DIR"])
def test_a_variable_is_named(variable, monkeypatch, capsys):
    monkeypatch.delenv("JAXSZ_CACHE")
    monkeypatch.setenv(variable, URL)
    assert main(TRAIN.split()) == 2
    assert f"error: {variable}: {URL} is a URL" in capsys.readouterr().err


@pytest.mark.parametrize("url", [URL, Path(URL)])
def test_functions_refuse_one_that_path_has_shortened_too(url):
    for call in (
        jaxsz.load_model,
        jaxsz.open_corpus,
        lambda path: jaxsz.read_eeg(path, montage="banana18", rate_hz=200),
        load_config,
        lambda path: load_config("cnn", {"data.root": ["here", path]}),
        lambda path: load_config("cnn", {"data.cache": path}),
        lambda path: train(load_config("cnn"), path),
    ):
        with pytest.raises(InputError, match="is a URL"):
            call(url)


@pytest.mark.parametrize(("key", "value"), [("cache", URL), ("root", ("here", URL))])
def test_an_assignment_in_python_is_refused(key, value):
    config = load_config("cnn")
    config.data[key] = value
    with pytest.raises(InputError, match=rf"data\.{key}: {URL} is a URL"):
        train(config, "run")


@pytest.mark.parametrize("path", ["a:b/c", "12:30/x", "/mnt/gs://x", "runs/gs:/x", "C:/x", "gs"])
def test_a_colon_alone_makes_no_url(path):
    assert user_path(path) == Path(path)
