"""The reference pages are what the code says, and they cover every argument and key."""

import runpy
from pathlib import Path

import pytest

SCRIPTS = "write_reference.py", "write_config_reference.py"
WRITERS = {name: runpy.run_path(str(Path(__file__).parents[1] / "docs" / name)) for name in SCRIPTS}
WRITER, CONFIG_WRITER = WRITERS.values()


@pytest.mark.parametrize("script", SCRIPTS)
def test_the_page_is_up_to_date(script):
    writer = WRITERS[script]
    assert writer["PAGE"].read_text() == writer["page"](), f"Run python docs/{script}."


def test_a_key_gets_the_comments_above_it_and_beside_it():
    source = "a.x = 1  # Of x.\n# Above\n# y.\nconfig.a.y = '#'  # Beside.\na.z = 3\n"
    found = CONFIG_WRITER["comments"](source)
    assert found == {"a.x": "Of x.", "a.y": "Above y. Beside.", "a.z": ""}


def test_an_undocumented_argument_is_noticed():
    def half(first, *, second=1):
        """Does nothing.

        Args:
            first: Anything.
        """

    with pytest.raises(WRITER["Undocumented"], match="second"):
        list(WRITER["describe"]("half", half))
