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


SHORT = {
    "cp1252": "Müller;José;Søren;Ångström;crise généralisée;Anfall über;µV;convulsión;Anfall ä;Zoë;"
    "Größe;Conceição;¿crisis?;é;Anfall – Ende;l’œil;päättyy;37°C;Éloïse;«\xa0été\xa0» à Nîmes déjà",
    "cp1251": "начало приступа;приступ;Иванов;конец;фон;глаза закрыты;Петрова Анна;sz начало",
    "gbk": "癫痫发作开始;发作;张三;发作结束;闭眼;过度换气;李伟;sz 开始",
    "shift_jis": "発作開始;発作;山田;てんかん発作終了;開眼;閉眼;過呼吸;sz 開始",
}


@pytest.mark.parametrize("form", ["{}", "{}\n", "file,patient,onset,offset\r\nnight.edf,{},1,2"])
@pytest.mark.parametrize("encoding", SHORT)
def test_a_word_or_two_in_a_code_page(encoding, form):
    texts = [form.format(words) for words in SHORT[encoding].split(";")]
    assert [decode(text.encode(encoding)) for text in texts] == texts


def test_bytes_that_are_no_text_give_none():
    assert decode(bytes(range(256)) + b"\x81") is None
