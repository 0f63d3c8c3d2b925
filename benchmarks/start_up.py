"""Times whole `jaxsz predict` commands on a short recording, beside other checkouts of jaxsz.

    python benchmarks/start_up.py short.edf --model starter runs/causal --against ../older

Each checkout has a new cache, which its first command fills. The repeats then take turns, so that
a drift in the machine's speed reaches all alike. Every output is written, the page too.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parents[1]
# An installed package has its bytecode, and a user's commands choose their own cache.
_UNSET = (
    "PYTHONDONTWRITEBYTECODE",
    "JAX_COMPILATION_CACHE_DIR",
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", type=Path)
    parser.add_argument("--model", nargs="+", default=["starter"], metavar="RUN")
    parser.add_argument("--against", nargs="+", type=Path, default=[], metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    checkouts = [HERE, *(path.resolve() for path in options.against)]
    rows = measure(options.recording.resolve(), options.model, checkouts, options.rounds)
    if options.json:
        print(json.dumps(rows, indent=1))
        return
    print("first s  repeat s (least to most)  over ours  command")
    for row in rows:
        ratio = f"{row['ratio']:9.2f}" if row["ratio"] else " " * 9
        print(
            "{first_s:7.2f}  {repeat_s:8.2f} ({least_s:5.2f} to {most_s:4.2f})".format(**row)
            + f"  {ratio}  {row['case']} in {row['checkout']}"
        )


def measure(recording: Path, models: list[str], checkouts: list[Path], rounds: int) -> list[dict]:
    """A row for each model in each checkout that opens it, and two for what no model changes."""
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            ("--help", HERE): ["-m", "jaxsz", "--help"],
            ("import jax", HERE): ["-c", "import jax"],
        }
        for model in models:
            run = Path(model).resolve() if Path(model).exists() else model
            for checkout in checkouts:
                flags = [f"--model={run}", f"--out={folder}/{len(commands)}"]
                commands[model, checkout] = ["-m", "jaxsz", "predict", str(recording), *flags]
        caches = {key: f"{folder}/cache-{number}" for number, key in enumerate(commands)}

        def seconds(key: tuple[str, Path]) -> float:
            environment = {name: text for name, text in os.environ.items() if name not in _UNSET}
            environment |= {"JAXSZ_CACHE": caches[key], "PYTHONPATH": str(key[1])}
            command, start = [sys.executable, *commands[key]], time.perf_counter()
            subprocess.run(command, env=environment, cwd=key[1], check=True, capture_output=True)
            return time.perf_counter() - start

        first_s = {}
        for key in commands:
            try:
                first_s[key] = seconds(key)
            except subprocess.CalledProcessError as error:
                if key[1] == HERE:
                    sys.exit(error.stderr.decode())
                print(f"{key[1]} is left out: {error.stderr.decode()}", end="", file=sys.stderr)
        turns = [[seconds(key) for key in first_s] for _ in range(rounds)]
    repeats_s = dict(zip(first_s, np.transpose(turns), strict=True))
    return [
        {
            "case": case,
            "checkout": str(checkout),
            "first_s": first_s[case, checkout],
            "repeat_s": np.median(times_s),
            "least_s": times_s.min(),
            "most_s": times_s.max(),
            "ratio": None if checkout == HERE else np.median(times_s / repeats_s[case, HERE]),
        }
        for (case, checkout), times_s in repeats_s.items()
    ]


if __name__ == "__main__":
    main()
