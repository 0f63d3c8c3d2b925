"""Running a function of a test module in a process that has several CPU devices."""

import json
import os
import subprocess
import sys
from pathlib import Path


def on_devices(count, function, *arguments):
    """The function's result. Arguments and result pass as JSON, with paths as text."""
    script = (
        "import json, runpy, sys; file, name, arguments = sys.argv[1:]\n"
        "print(json.dumps(runpy.run_path(file)[name](*json.loads(arguments))))"
    )
    place = function.__code__.co_filename, function.__name__
    done = subprocess.run(
        [sys.executable, "-c", script, *place, json.dumps(arguments, default=str)],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": str(count)},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])
