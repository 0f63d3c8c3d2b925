import pytest

from jaxsz.annotations.tables import read_table
from jaxsz.annotations.text import read_text
from jaxsz.errors import InputError
from tests.corpus_files import write


def read(tmp_path, text):
    source = read_text(write(tmp_path / "t.csv", text))
    table = read_table(source, "file", "onset")
    notation = table.notation("onset")
    return [(file, notation.seconds(at, where)) for where, file, at in table.named("file", "onset")]


@pytest.mark.parametrize(
    "text",
    [
        "file,onset\na,1.5\n#2,20\n",
        "file;onset\r\na;1,5\r\n#2;20",
        "sep=;\nfile;onset;\na;1,5;\n#2;20;\n",
        "Onset (s)\tFile\n1.5\ta\n20\t#2\n",
        'Seizures, by file\n\n"file" , "onset"\n "a" , "1,5" \n,\n  \n#2, 00:00:20\n',
        'file,note,onset\na,"two\nlines, ""quoted""",1.5\n# a, b, c, d\n#2,,20\n',
        "file,onset\na,1.5\nFILE,ONSET\n#2,２０\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    assert read(tmp_path, text) == [("a", 1.5), ("#2", 20)]


def test_an_empty_cell_between_tabs_keeps_its_column(tmp_path):
    assert read(tmp_path, "file\tnote\tonset\na\t\t3\n") == [("a", 3)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,onset\n\na,1,5\n", "t.csv, line 3 has 3 cells"),
        ('file,onset\n"a,1\nb,2\n', "line 2: a quotation mark is not closed"),
        ("file,onset,Onset\na,1,2\n", "line 1: two columns are called 'onset'"),
        ("file,onset (ms)\na,1\n", "has no column 'onset'"),
        ("file;onset\na;1.200\n", "line 2: '1.200' could be 1200 s"),
        ("onset,file\n#N/A,a\n", "line 2: '#N/A' is not a time"),
        ('file,note,onset\na,"x\ny",1\nb,,soon\n', "line 4: 'soon' is not a time"),
    ],
)
def test_a_doubtful_table_names_the_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
