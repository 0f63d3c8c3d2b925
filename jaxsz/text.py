"""Bytes to text, for files that do not state their encoding."""

import charset_normalizer

CODE_PAGE = "cp1252"
"""Windows's code page for Western languages. Offered others too, or UTF-16 without a byte order
mark, the library takes many short Western texts for Russian or Chinese."""


def decode(data: bytes) -> str | None:
    """The text in `data`, without a byte order mark. None if it is in no UTF or `CODE_PAGE`."""
    encodings = ["utf_8", "utf_16", "utf_32", CODE_PAGE]
    match = charset_normalizer.from_bytes(data, cp_isolation=encodings, threshold=1).best()
    return None if match is None else str(match)
