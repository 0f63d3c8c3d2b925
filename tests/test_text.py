import pytest

from jaxsz.text import decode

WESTERN = "file;patient;début;fin\nnuit.edf;Müller;1;2\n"


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        *((name, WESTERN) for name in ("utf-8", "utf-8-sig", "utf-32", "cp1252")),
        *((name, WESTERN) for name in ("utf-16", "utf-16-le", "utf-16-be")),
        ("cp1252", "début de crise"),
        ("cp1251", "начало приступа"),
        ("gbk", "癫痫发作开始"),
        ("shift_jis", "発作開始"),
        ("ascii", ""),
    ],
)
def test_text_comes_back_from_its_bytes(encoding, text):
    assert decode(text.encode(encoding)) == text


def test_bytes_that_are_no_text_give_none():
    assert decode(bytes(range(256)) + b"\x81") is None
