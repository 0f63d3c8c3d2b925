"""Trains and cross-validates a model. Run again, it resumes.

  jaxsz train --config hybrid
  jaxsz train --config configs/hybrid.py:paper --config.data.root=tusz --workdir runs/paper

Any config key can be set with --config.KEY=VALUE. Without data.root, the run uses the built-in
synthetic corpus and a short schedule.
"""

import argparse
import hashlib
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsz.allocator import keep_freed_memory
from jaxsz.command import (
    add_cluster_arguments,
    cluster_place,
    entry_point,
    make_parser,
    parse_with_overrides,
)
from jaxsz.compilation import use_compilation_cache
from jaxsz.console import say
from jaxsz.errors import InputError
from jaxsz.storage import to_json, user_path


@entry_point
def main(arguments: Sequence[str]) -> None:
    options, overrides = parse_with_overrides(_parser(), arguments)
    if options.gpu is not None and not options.dry_run:
        raise InputError("--for names the GPU of a dry run. Add --dry-run, or leave out --for.")
    keep_freed_memory()
    use_compilation_cache()

    from jaxsz.configuration.corpus_paths import warn_if_inside_corpus, warn_of_absent_roots
    from jaxsz.configuration.loading import load_config, split_source
    from jaxsz.configuration.overrides import flatten

    config = load_config(options.config, overrides)
    if options.show_config:
        settings = flatten(config)
        lines = (f"{key} = {value!r}" for key, value in settings.items())
        print(to_json(settings) if options.json else "\n".join(lines))
        return

    from jaxsz.runs import agreement, cluster

    if place := cluster_place(options):
        cluster.join(*place)
        agreement.settle_compilation_cache()

    from jaxsz.training.dry_run import dry_run, format_stage
    from jaxsz.training.experiment import train

    if options.dry_run:
        warn_of_absent_roots([config])
        stages = dry_run(config, options.gpu)
        print(to_json(stages) if options.json else "\n".join(map(format_stage, stages)))
        return
    workdir = options.workdir or _default_workdir(*split_source(options.config), overrides)
    warn_if_inside_corpus(workdir, [config])
    results = train(config, workdir)
    if cluster.is_leader():
        print(to_json(results) if options.json else _summary(results), flush=True)
        say(f"Report: {workdir / 'report.html'}")


def _parser() -> argparse.ArgumentParser:
    parser = make_parser("train", __doc__)
    parser.add_argument(
        "--config", required=True, metavar="FILE[:VARIANT]", help="a file, or a packaged config"
    )
    parser.add_argument(
        "--workdir", type=user_path, metavar="DIR", help="the run folder (default: below runs/)"
    )
    parser.add_argument("--show-config", action="store_true", help="list the settings and stop")
    parser.add_argument(
        "--dry-run", action="store_true", help="compile from shapes, report costs and stop"
    )
    parser.add_argument(
        "--for",
        dest="gpu",
        metavar="GPU",
        help="in a dry run, compile for an absent h100, or for several as in h100x8",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_cluster_arguments(parser)
    return parser


def _default_workdir(file: str, variant: str, overrides: Mapping[str, str]) -> Path:
    """Named after the command, so that the same command resumes and another starts afresh."""
    digest = hashlib.sha256(repr(sorted(overrides.items())).encode()).hexdigest()[:8]
    parts = [Path(file).stem, variant, digest if overrides else ""]
    return Path("runs") / "-".join(filter(None, parts))


def _summary(results: Mapping[str, Any]) -> str:
    from jaxsz.scoring.text import format_scores, format_split

    protocol, data = results["protocol"], "synthetic" if results["synthetic"] else "real"
    heading = f"{results['model']}, task {results['task']}, on {data} data:"
    if results["task"] == "pretrain":
        ((name, loss),) = results["metrics"].items()
        return (
            f"{heading} {name.replace('_', ' ')} {loss['value']:.3f}. To train a model from it, "
            "name its folder in train.init_from."
        )
    if not results["metrics"]:
        return f"{heading} trained on all of it, so there are no scores."
    split = format_split(protocol["split"])
    if protocol.get("fixed_schedule"):
        split += ", without validation"
    lines = [
        f"{heading} {protocol['scored_on']} scores of {len(results['folds'])} fold(s), {split}",
        format_scores(results),
        "",
    ]
    if seen := results.get("init_from", {}).get("seen_test_patients"):
        lines.append(
            f"These are optimistic: the starting weights had seen {len(seen)} of the patients."
        )
    lines.append(f"The report and --json have all {len(results['metrics'])} scores.")
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(main())
