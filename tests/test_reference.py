"""The reference page is what the docstrings say, and they cover every argument."""

import runpy
from pathlib import Path

import pytest

WRITER = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "write_reference.py"))


def test_the_page_is_up_to_date():
    assert WRITER["PAGE"].read_text() == WRITER["page"](), "Run python docs/write_reference.py."


def test_an_undocumented_argument_is_noticed():
    def half(first, *, second=1):
        """Does nothing.

        Args:
            first: Anything.
        """

    with pytest.raises(WRITER["Undocumented"], match="second"):
        list(WRITER["describe"]("half", half))
