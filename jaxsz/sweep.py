"""Trains a grid of experiments and tabulates it. Run again, it resumes.

  jaxsz sweep --config liu_models --workdir runs/liu --dry-run
  jaxsz sweep --config lee_detectors --config.data.root=tusz --workdir runs/lee --shard 0/4
  jaxsz sweep --config mine.py --workdir runs/mine --slurm partition=gpu gpus-per-node=1

--config.KEY=VALUE applies to every trial. Finished trials are skipped, and failed ones are tried
again. If a trial fails, the others go on and the exit status is not 0.
"""

import argparse
import dataclasses
import re
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxsz.allocator import keep_freed_memory
from jaxsz.command import (
    add_cluster_arguments,
    cluster_place,
    entry_point,
    make_parser,
    parse_with_overrides,
)
from jaxsz.compilation import use_compilation_cache
from jaxsz.console import each_warning_once, say
from jaxsz.errors import InputError
from jaxsz.storage import to_json, user_path
from jaxsz.sweeps.slurm import Slurm, array_ids

if TYPE_CHECKING:
    from jaxsz.sweeps.folder import SweepFolder

FORMAT = 1
"""The version of the JSON that describes a plan or the submitted jobs."""


@entry_point
@each_warning_once()
def main(arguments: Sequence[str]) -> int:
    options, overrides = parse_with_overrides(_parser(), arguments)
    place = cluster_place(options)
    slurm = None if options.slurm is None else Slurm.parse(options.slurm)
    if slurm and (place or options.shard != (0, 1) or options.table):
        raise InputError("--slurm arranges the shards and processes. Leave out the other options.")
    if options.table and options.shard != (0, 1):
        raise InputError("--table covers every shard. Leave out --shard.")
    keep_freed_memory()
    use_compilation_cache()

    from jaxsz.sweeps.trials import load_sweep

    sweep = load_sweep(options.config, overrides)
    if options.trials_at_once:
        sweep = dataclasses.replace(sweep, trials_at_once=options.trials_at_once)
    if place and not (options.dry_run or options.table):
        from jaxsz.runs import agreement, cluster

        cluster.join(*place)
        agreement.check_shared(options.workdir)

    from jaxsz.configuration.corpus_paths import warn_if_inside_corpus, warn_of_absent_roots
    from jaxsz.sweeps.folder import SweepFolder

    folder = SweepFolder(options.workdir, sweep)
    configs = [trial.config for trial in folder.sweep.trials.values()]
    if options.dry_run or slurm:
        warn_of_absent_roots(configs)
    if not options.table:
        warn_if_inside_corpus(options.workdir, configs)
    if options.dry_run:
        from jaxsz.sweeps.plan import describe_plan, format_plan

        plan = describe_plan(folder, *options.shard)
        print(to_json({"format": FORMAT, **plan}) if options.json else format_plan(plan))
    elif options.table:
        folder.check_begun()
        _tabulate(folder, options.json)
    elif slurm:
        _submit(slurm, folder, options, overrides)
    else:
        return _run(folder, options)
    return 0


def _run(folder: "SweepFolder", options: argparse.Namespace) -> int:
    from jaxsz.runs import cluster
    from jaxsz.sweeps.budget import check_sweep_space
    from jaxsz.sweeps.corpora import check_some_corpus, check_unchanged
    from jaxsz.sweeps.runner import claim_shard, run_stacks

    shard, shards = options.shard
    cluster.on_leader(lambda: check_some_corpus(folder, shard, shards))
    stacks = claim_shard(folder, shard, shards)
    cluster.on_leader(lambda: check_unchanged(folder))
    cluster.on_leader(lambda: check_sweep_space(folder, stacks))
    failures = run_stacks(folder, stacks)
    shows_failure = cluster.is_leader() and _tabulate(folder, options.json)
    if failures and all(failure.bad_input for failure in failures):
        return 2
    # The table also fails a trial whose results cannot be read, but that may be another shard's.
    return int(bool(failures or (shows_failure and shards == 1)))


def _tabulate(folder: "SweepFolder", as_json: bool) -> bool:
    """Writes and prints the table. Returns whether it shows a failure."""
    from jaxsz.sweeps.table import format_summary, write_table

    table = write_table(folder)
    print(to_json(table) if as_json else format_summary(table), flush=True)
    say(f"Report: {folder.path / 'report.html'}")
    return any(row["status"] == "failed" for row in table["trials"])


def _submit(
    slurm: Slurm, folder: "SweepFolder", options: argparse.Namespace, overrides: Mapping[str, str]
) -> None:
    from jaxsz.sweeps.budget import check_sweep_space
    from jaxsz.sweeps.corpora import check_unchanged

    slurm.check_installed()
    stacks, logs = folder.claim(), folder.slurm_logs
    check_unchanged(folder)
    check_sweep_space(folder, stacks)
    common = [
        f"--config={options.config}",
        f"--workdir={folder.path}",
        f"--trials-at-once={folder.sweep.trials_at_once}",
        *(f"--config.{key}={value}" for key, value in overrides.items()),
    ]
    shards = [
        [*common, f"--shard={number}/{len(stacks)}"]
        for number, stack in enumerate(stacks)
        if not all(map(folder.is_finished, stack))
    ]
    jobs = slurm.submit(shards, logs) if shards else []
    if options.json:
        print(to_json({"format": FORMAT, "jobs": jobs, "logs": logs}))
    elif jobs:
        print(f"Submitted {len(jobs)} job(s) as {array_ids(jobs)}, with logs in {logs}")
        say(f"Each job brings {folder.path / 'report.html'} up to date as it ends.")
    else:
        print("Every trial has finished, so nothing was submitted. --table shows the results.")


def _parser() -> argparse.ArgumentParser:
    parser = make_parser("sweep", __doc__)
    parser.add_argument(
        "--config", required=True, metavar="FILE[:VARIANT]", help="a file, or a packaged sweep"
    )
    parser.add_argument(
        "--workdir", required=True, type=user_path, metavar="DIR", help="the sweep's folder"
    )
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--dry-run", action="store_true", help="list the plan and stop")
    only.add_argument("--table", action="store_true", help="tabulate what has finished and stop")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--trials-at-once", type=_positive, metavar="N", help="the most trials under one vmap"
    )
    parser.add_argument(
        "--shard", type=_shard, default=(0, 1), metavar="I/N", help="run part I of N, from 0"
    )
    parser.add_argument(
        "--slurm",
        nargs="*",
        metavar="KEY=VALUE",
        help="submit an array instead. Keys are sbatch's long options; time is in minutes",
    )
    add_cluster_arguments(parser)
    return parser


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"give a whole number from 1, not {text!r}")
    return int(text)


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"give I/N with I from 0 to N - 1, not {text!r}")
    return int(match[1]), int(match[2])


if __name__ == "__main__":
    sys.exit(main())
