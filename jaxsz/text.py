"""Bytes to text, for files that do not state their encoding."""

import codecs
import contextlib
import re

import charset_normalizer

CODE_PAGES = ("cp1252", "cp1251", "gb18030", "cp932")
"""Windows's code pages for Western languages, Russian, Chinese and Japanese."""

_RUN = re.compile(rb"[\x80-\xff]+")
# Western text has an accent or two among Latin letters. It has no longer run of bytes above 127,
# no two of them apart from a letter, and not the lead bytes of kana and common kanji.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3,}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\x81-\x84\x86-\x90]"
)
# Small Russian letters are the bytes from 0xE0 up. Chinese and Japanese text has lower ones too.
_RUSSIAN = re.compile(rb"[\xe0-\xff]{3}")
_NOT_RUSSIAN = re.compile(rb"[\x81-\x90\xa1-\xa7\xb1-\xb7]")


def decode(data: bytes) -> str | None:
    """The text in `data`, without a byte order mark. None if it is in no UTF or `CODE_PAGES`.

    A code page is inferred from the letters, and a word or two can mislead. So pass all the text
    of a file at once.
    """
    if b"\0" not in data:
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode("utf-8-sig")
    match = charset_normalizer.from_bytes(data, cp_isolation=_candidates(data), threshold=1).best()
    return None if match is None else str(match)


def _candidates(data: bytes) -> list[str]:
    """Left to choose, the library takes half of all short Western texts for Russian or Chinese."""
    if b"\0" in data or data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
    if 2 * len(_NOT_WESTERN.findall(data)) < len(_RUN.findall(data)):
        return ["cp1252"]
    is_russian = _RUSSIAN.search(data) and not _NOT_RUSSIAN.search(data)
    return ["cp1251"] if is_russian else list(CODE_PAGES[1:])
