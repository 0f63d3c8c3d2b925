"""Bytes to text, for files that do not state their encoding."""

import charset_normalizer

# Offered every code page, the library takes Western text for Central European or Baltic.
ENCODINGS = (
    *("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1252", "cp1251", "gb18030", "cp932"),
)


def decode(data: bytes) -> str | None:
    """The text in `data`, without a byte order mark, or None if none of `ENCODINGS` fits.

    Other than UTF-8, an encoding is inferred from the letters, and a word or two can mislead.
    So pass all the text of a file at once.
    """
    match = charset_normalizer.from_bytes(data, cp_isolation=list(ENCODINGS)).best()
    return None if match is None else str(match)
