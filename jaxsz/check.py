"""Tests this machine's devices against its CPU, and times them. It takes a few minutes.

  jaxsz check
  jaxsz check --config seizurenet --config.data.root=tusz

For each model family it compares outputs and gradients on all devices with the CPU's, and measures
the updates a second on one device and on all, and the share of that time spent waiting for data.
--config.KEY=VALUE applies to every model. The exit status is 1 if a result differs from the CPU's.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from jaxsz.allocator import keep_freed_memory
from jaxsz.command import entry_point, make_parser, parse_with_overrides
from jaxsz.compilation import use_compilation_cache
from jaxsz.console import each_warning_once, say
from jaxsz.errors import InputError
from jaxsz.storage import to_json

FORMAT = 1
# One config of each family, with overrides. At full size, the last two take minutes to compile.
FAMILIES: dict[str, dict[str, Any]] = {
    "causal": {},
    "detector:cnn2d_lstm": {},
    "hybrid": {},
    "dcrnn": {},
    "seizure_transformer:small": {},
    "seizurenet": {"model.size": "small", "model.image_size": 32, "model.members_run": "stacked"},
    "baseline:resnet50": {"model.image_size": 32, "model.width": 8, "model.blocks": (1, 1, 1, 1)},
}


@entry_point
@each_warning_once()
def main(arguments: Sequence[str]) -> int:
    parser = make_parser("check", __doc__)
    parser.add_argument(
        "--config",
        action="append",
        metavar="FILE[:VARIANT]",
        help="check this model, at full size, instead of one of each family; may be repeated",
    )
    parser.add_argument(
        "--seconds", type=float, default=3, help="to time each model's updates for (default: 3)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    options, overrides = parse_with_overrides(parser, arguments)
    if not 0 <= options.seconds < math.inf:
        raise InputError(f"--seconds must be 0 or more, not {options.seconds}.")
    keep_freed_memory()
    use_compilation_cache()

    from jaxsz.configuration.loading import load_config
    from jaxsz.training.device_check import check_config_on_devices, describe_devices

    chosen: Mapping[str, Any] = {source: {} for source in options.config or ()} or FAMILIES
    configs = {
        source: load_config(source, small | overrides, demo=False)
        for source, small in chosen.items()
    }
    report = {"format": FORMAT, **describe_devices(), "models": []}
    for number, (source, config) in enumerate(configs.items(), 1):
        say(f"[{number}/{len(configs)}] {source}")
        found = check_config_on_devices(config, options.seconds)
        report["models"].append({"config": source, "reduced": bool(chosen[source]), **found})
    report["passed"] = all(model["passed"] for model in report["models"])
    print(to_json(report) if options.json else _summary(report))
    return 0 if report["passed"] else 1


def _summary(report: Mapping[str, Any]) -> str:
    from jaxsz.scoring.text import format_table

    header = ["model", "result", "output error", "gradient error", "folds × batch"]
    header += ["updates/s on one", "waiting", "on all", "waiting"]
    rows = [
        [
            model["config"] + " (reduced)" * model["reduced"],
            "ok" if model["passed"] else "DIFFERS",
            f"{model['output_error']:.1e}",
            f"{model['gradient_error']:.1e}",
            f"{model['folds_at_once']} × {model['batch_size']}",
            *(
                text
                for speed in (model["one_device"], model["all_devices"])
                for text in (f"{speed['updates_per_s']:,.1f}", f"{speed['data_wait_share']:.0%}")
            ),
        ]
        for model in report["models"]
    ]
    lines = [
        f"{report['devices']} {report['platform']} device(s) ({report['device_kind']}), "
        f"JAX {report['jax']}",
        format_table(header, rows),
    ]
    if report["platform"] == "cpu":
        lines.append(
            "JAX found no accelerator, so the programs meant for one ran on the CPU. If there is "
            "one, install jaxsz with the extra `cuda` or `tpu`."
        )
    if not report["passed"]:
        lines.append(
            "Do not train a model that differs on these devices. Try another version of JAX or of "
            "the driver, and report the output of `jaxsz check --json`."
        )
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(main())
