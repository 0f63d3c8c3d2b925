"""What all entry points share: their common arguments and their exit statuses."""

import argparse
import errno
import functools
import gc
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from jaxsz.allocator import keep_freed_memory
from jaxsz.compilation import use_compilation_cache
from jaxsz.console import say, warn
from jaxsz.errors import InputError, Preempted, TrainingError
from jaxsz.gpu_host import explaining_exhausted_memory
from jaxsz.kernels.precision import PRECISIONS
from jaxsz.storage import removing_empty_folders

if TYPE_CHECKING:
    from jaxsz.inference.model import Model

_STORAGE_FAULTS = (
    *(errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES),
    *(errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # For any `ValueError` of an argument's `type`, argparse only says "invalid value".
        failure = sys.exception()
        if isinstance(failure, argparse.ArgumentError) and isinstance(
            failure.__context__, InputError
        ):
            raise InputError(f"{failure.argument_name}: {failure.__context__}") from None
        super().error(message)


def make_parser(verb: str, description: str | None) -> argparse.ArgumentParser:
    """A parser whose help is the entry point's docstring, as written."""
    return _Parser(
        prog=f"jaxsz {verb}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `load_model`."""
    parser.add_argument(
        "--model",
        required=True,
        metavar="RUN",
        help="a run folder, or starter for the bundled detector",
    )
    parser.add_argument(
        "--fold", type=int, metavar="N", help="use one fold, from 0 (default: the mean of all)"
    )
    parser.add_argument(
        "--montage", metavar="LEADS", help="for a model that takes any leads: which to read"
    )
    add_precision_argument(parser)
    add_trust_argument(parser)


def add_label_arguments(parser: argparse.ArgumentParser) -> None:
    """How the labels of the user's own corpus are read."""
    parser.add_argument(
        "--columns",
        metavar="HEADING=ROLE,...",
        help="what the table's columns hold, as in 'Begin=onset:ms,kind=seizure:sz,notes=ignore'",
    )
    add_mark_arguments(parser)
    add_missing_events_argument(parser)
    parser.add_argument("--reader", metavar="MODULE:NAME", help="your own kind of corpus")


def add_corpus_arguments(parser: argparse.ArgumentParser) -> None:
    """Which labelled recordings a saved model scores, and how."""
    parser.add_argument("--data", required=True, metavar="DIR", help="a corpus, or part of one")
    parser.add_argument("--table", metavar="FILE", help="your own data: the table of seizures")
    add_label_arguments(parser)
    parser.add_argument("--strict", action="store_true", help="stop if a recording is unusable")
    add_batch_size_argument(parser)


def label_options(options: argparse.Namespace) -> dict[str, Any]:
    """`--table` and the arguments of `add_label_arguments`, as keywords for `open_corpus`."""
    names = ("table", "columns", "seizure_text", "marks", "missing_events", "reader")
    return {name: getattr(options, name) for name in names}


def add_batch_size_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--batch-size",
        type=int,
        metavar="N",
        help="windows in a call, on all devices together (default: chosen for them)",
    )


def add_mark_arguments(parser: argparse._ActionsContainer) -> None:
    """How the notes in recordings and the rows of BIDS are read."""
    parser.add_argument(
        "--seizure-text",
        metavar="TEXT",
        help="your word for a seizure in EDF+ annotations or BIDS rows; join several with |",
    )
    parser.add_argument(
        "--marks",
        metavar="TEXT=MEANING,...",
        help="overrule how texts are read, as in 'GTC=seizure,Push*=ignore'; the meanings are "
        "seizure, start, end, remark, denied and ignore",
    )


def add_missing_events_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--missing-events",
        choices=("seizure-free", "unlabelled"),
        help="what a BIDS run without an _events.tsv is; unlabelled runs are left out",
    )


def add_trust_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trust-code",
        action="store_true",
        help="let a saved model of your own class import the module that it names",
    )


def add_precision_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--precision",
        choices=PRECISIONS,
        default="float32",
        help="of the network's products (default: float32)",
    )


def start_scoring() -> None:
    """Starts JAX with its cache, for a command that runs a saved model.

    On short recordings, starting takes most of such a command's time.
    """
    keep_freed_memory()
    use_compilation_cache()
    if "jax" not in sys.modules:
        _import_without_gc("jaxsz.inference.model")


def _import_without_gc(module: str) -> None:
    """Imports a module, and exempts all existing objects from garbage collection to save time."""
    collects = gc.isenabled()
    gc.disable()
    try:
        importlib.import_module(module)
    finally:
        gc.freeze()
        if collects:
            gc.enable()


def model_of(options: argparse.Namespace) -> "Model":
    """Loads the model that the arguments of `add_model_arguments` name."""
    from jaxsz.inference.model import load_model

    return load_model(
        options.model,
        options.fold,
        montage=options.montage,
        precision=options.precision,
        trust_code=options.trust_code,
    )


def warn_if_synthetic(model: "Model") -> None:
    """Warns if the model has only seen synthetic data."""
    if model.card.synthetic:
        warn("This model was trained on synthetic data. Its output on real EEG means nothing.")


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    """How a process finds the others of its run."""
    hosts = parser.add_argument_group("several processes, which share the run folder")
    hosts.add_argument(
        "--distributed", action="store_true", help="let JAX detect them, on Slurm or Cloud TPU"
    )
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="or give process 0's address,")
    hosts.add_argument("--processes", type=int, metavar="N", help="their number,")
    hosts.add_argument("--process-id", type=int, metavar="I", help="and this one's, from 0")


def cluster_place(options: argparse.Namespace) -> tuple[str | None, int | None, int | None] | None:
    """The arguments of `cluster.join`, or None if the command runs as a single process."""
    place = options.coordinator, options.processes, options.process_id
    return place if options.distributed or place != (None, None, None) else None


def parse_with_overrides(
    parser: argparse.ArgumentParser, arguments: Sequence[str]
) -> tuple[argparse.Namespace, dict[str, str]]:
    """Parses a command line that may also hold `--config.KEY=VALUE` or `--config.KEY VALUE`."""
    overrides, others, remaining = {}, [], list(arguments)
    while remaining:
        argument = remaining.pop(0)
        if not argument.startswith("--config."):
            others.append(argument)
            continue
        key, equals, value = argument.removeprefix("--config.").partition("=")
        if not equals and (not remaining or remaining[0].startswith("--")):
            raise InputError(f"{argument} has no value. Write {argument}=VALUE.")
        overrides[key] = value if equals else remaining.pop(0)
    options, unknown = parser.parse_known_args(others)
    if unknown:
        means_corpus = any(each.partition("=")[0] in ("--data", "--data.root") for each in unknown)
        hint = ". Name the corpus with --config.data.root=DIR." if means_corpus else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    return options, overrides


def entry_point(run: Callable[[Sequence[str]], int | None]) -> Callable[..., int]:
    """Turns `run(arguments)` into `main(arguments=None) -> exit status`.

    A user's mistake gives status 2, and a run that cannot go on status 1, without a traceback.
    No folder that the command made is left behind empty.
    """

    @functools.wraps(run)
    def main(arguments: Sequence[str] | None = None) -> int:
        try:
            with removing_empty_folders(), explaining_exhausted_memory():
                return run(sys.argv[1:] if arguments is None else arguments) or 0
        except (InputError, TrainingError) as error:
            say(f"error: {error}")
            return 2 if isinstance(error, InputError) else 1
        except Preempted:
            say("Terminated, with a checkpoint saved. Repeat the command to resume.")
            return 143
        except KeyboardInterrupt:
            say("Interrupted.")
            return 130
        except BrokenPipeError:
            # The reader has gone, as with `| head`. Python would complain again when it flushes.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except OSError as error:
            if error.errno not in _STORAGE_FAULTS:
                raise
            where = error.filename2 or error.filename or "The output cannot be written"
            say(f"error: {where}: {error.strerror}. Put that right, and repeat the command.")
            return 2

    return main
