"""A config file and a script that were written for version 0.1.0 run unchanged."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxsz import load_config
from jaxsz.configuration.overrides import flatten

FOLDER = Path(__file__).with_name("released")
# What the script printed with that version.
PRINTED = {
    "windows": [130, 20, 20],
    "validation_patients": ["synaaaad"],
    "parameters": 253606,
    "leads": ["FP1-F7", "F7-T3"],
    "samples": [2000],
    "stream_agrees": True,
    "class": "focal",
}
COUNTS = [[0.6, 0.4, 0.6], [1, 0, 0], [3, 2, 3]]


def test_the_config_keeps_every_value():
    own = flatten(runpy.run_path(str(FOLDER / "config.py"))["get_config"]())
    assert own.items() < flatten(load_config(FOLDER / "config.py")).items()


@pytest.mark.slow
def test_the_script_prints_what_it_did(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["script.py", str(tmp_path)])
    runpy.run_path(str(FOLDER / "script.py"), run_name="__main__")
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(printed.pop("counts"), COUNTS)
    assert printed == PRINTED
