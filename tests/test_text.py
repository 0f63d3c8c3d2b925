import pytest

from jaxsz.text import decode

WESTERN = "file;patient;début;fin\nnuit.edf;Müller;1;2\n"


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        *((name, WESTERN) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        ("cp1252", "début de crise"),
        ("ascii", ""),
    ],
)
def test_text_comes_back_from_its_bytes(encoding, text):
    assert decode(text.encode(encoding)) == text


SHORT = (
    "Müller;José;Søren;Ångström;crise généralisée;Anfall über;µV;convulsión;Anfall ä;Zoë;Größe;"
    "Conceição;¿crisis?;é;Anfall – Ende;l’œil;päättyy;37°C;Éloïse;«\xa0été\xa0» à Nîmes déjà"
)


@pytest.mark.parametrize("form", ["{}", "{}\n", "file,patient,onset,offset\r\nnight.edf,{},1,2"])
def test_a_word_or_two_in_the_western_code_page(form):
    texts = [form.format(words) for words in SHORT.split(";")]
    assert [decode(text.encode("cp1252")) for text in texts] == texts


def test_bytes_that_are_no_text_give_none():
    assert decode(bytes(range(256)) + b"\x81") is None
