"""Every released module, name and parameter is still there."""

import functools
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

from jaxsz import moves

LISTS = sorted(Path(__file__).parent.glob("interface-*.txt"))
RELEASED = [line.split() for path in LISTS for line in path.read_text().splitlines()]


def faults(module_name, entries):
    module = importlib.import_module(module_name)
    renames = moves.FUNCTIONS.get(module.__name__.removeprefix("jaxsz."), "").split()
    for entry in entries:
        name, _, listed = entry.removesuffix(")").partition("(")
        try:
            found = functools.reduce(getattr, name.split("."), module)
        except AttributeError:
            owner, _, field = name.rpartition(".")
            if not owner or field not in inspect.get_annotations(getattr(module, owner, object)):
                yield f"{module_name}.{name} is gone"
            continue
        if not listed or isinstance(found, property | functools.cached_property):
            continue
        old = [moves.KEYWORDS.get(x, x) if name in renames else x for x in listed.split(",")]
        now = dict(inspect.signature(found).parameters)
        now.pop("self", None)
        in_order = old[: old.index("*")] if "*" in old else old
        needed = {k for k, x in now.items() if x.default is x.empty and "*" not in str(x)[:1]}
        if list(now)[: len(in_order)] != in_order or not needed <= set(old) <= {*now, "*"}:
            yield f"{module_name}.{entry} is now {list(now)}"


def test_released_names_and_parameters_remain():
    assert len(RELEASED) > 200
    assert [fault for module, *entries in RELEASED for fault in faults(module, entries)] == []


def test_the_check_notices_a_lost_name_and_a_changed_parameter():
    assert len(list(faults("jaxsz.errors", ["Lost", "unknown(name,what)", "InputError"]))) == 2


def test_old_keywords_and_attributes_reach_the_new_ones():
    from jaxsz.training.progress import FoldProgress, Progress

    fold = FoldProgress(best_merit=2.0)
    fold.best_merit += 1
    assert fold.best_criterion == 3
    assert len(Progress("fit", lanes=[1, 2], plan=None).folds) == 2


@pytest.mark.parametrize(
    "statement",
    [
        "import jaxsz.corpora.eeg; found = jaxsz.corpora.eeg.read_eeg",
        "from jaxsz.corpora import eeg; found = eeg.read_eeg",
        "from jaxsz.corpora.eeg import *; found = read_eeg",
    ],
)
def test_an_old_module_is_the_new_one_in_a_fresh_process(statement):
    check = "import jaxsz.signals.eeg as new; assert found is new.read_eeg"
    subprocess.run([sys.executable, "-W", "error", "-c", f"{statement}\n{check}"], check=True)
