import pytest

from jaxsz.corpora.registry import open_corpus
from jaxsz.errors import InputError
from tests.corpus_files import epilepsiae_block, says, spans, write

BLOCKS = "pat_12302/adm_123102/rec_12300102"


def insert(eeg_onset, eeg_offset, kind, clin_onset=None):
    onset, clinical, offset = (
        f"'2011-04-05 {clock}'" if clock else "NULL"
        for clock in (eeg_onset, clin_onset, eeg_offset)
    )
    return (
        f"INSERT INTO seizure VALUES (1, 2, 3, {onset}, {clinical}, NULL, NULL, {offset}, NULL, "
        f"'t', '{kind}', 'awake', NULL, 'it''s, (so) long');\n"
    )


@pytest.fixture
def root(tmp_path):
    for number, start in enumerate(["21:00:00", "21:01:40", "23:00:00"]):
        epilepsiae_block(tmp_path / BLOCKS / f"12300102_000{number}", f"2011-04-05 {start}.000")
    return tmp_path


@pytest.mark.parametrize("below", ["", "pat_12302", BLOCKS])
def test_a_dump_gives_types_and_seizures_cross_blocks(root, below):
    write(
        root / "pat_12302_2012-01-01.sql",
        "INSERT INTO seizuretypefrequency VALUES (1, 2);\n"
        + insert("21:01:30.5", "21:01:50", "CP")
        + insert(None, "23:00:30", "SG", clin_onset="23:00:10")
        + insert("22:00:00", "22:01:00", "UC"),
    )
    write(root / "pat_4502_2012-01-01.sql", insert("21:00:01", "21:00:02", "SP"))
    corpus = open_corpus(root / below)
    assert (corpus.kind, {r.patient for r in corpus}) == ("epilepsiae", {"12302"})
    assert [spans(r) for r in corpus] == [[(90.5, 100, "CP")], [(0, 10, "CP")], [(10, 30, "SG")]]
    assert says(corpus.warnings, "line 2", "crosses the edge")
    assert says(corpus.warnings, "line 3", "took the clinical one")
    assert says(corpus.warnings, "line 4", "in no usable block")


def test_a_block_with_a_seizure_of_unknown_length_is_skipped(root):
    write(root / "pat_12302_a.sql", insert("21:00:10", None, "CP"))
    corpus = open_corpus(root)
    assert len(corpus) == 2
    assert "lacks its onset or its offset" in corpus.skipped[0].reason


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        (
            "pat_12302/seizure_list",
            "# list\n\n2011-04-05 23:00:10.0\t2011-04-05 23:00:30  9 9",
            "seiz",
        ),
        ("seizurelist_FR_123.txt", "2011-04-05 23:00:10 2011-04-05 23:00:30 9 9\n", "seiz"),
        (
            "pat_12302_a.sql",
            'insert into public."seizure" (classification, eeg_offset, eeg_onset) '
            "values ('SP', '2011-04-05 23:00:30', '2011-04-05 23:00:10');",
            "SP",
        ),
        (
            "own.csv",
            "patient,start,duration,is_seizure\nFR_123,2011-04-05 23:00:10,20,1\n"
            "FR_123,2011-04-05 23:00:40,5,0\n",
            "seiz",
        ),
        (
            "own.csv",
            "patient;onset;offset;type\nFR_123;2011-04-05 23:00:10;2011-04-05 23:00:30;sp\n"
            "FR_123;2011-04-05 23:00:40;2011-04-05 23:00:45;bckg\n"
            "FR_45;2011-04-05 23:00:50;2011-04-05 23:00:55;cp\n",
            "SP",
        ),
    ],
)
def test_each_form_of_annotation(root, name, text, kind):
    path = write(root / name, text)
    corpus = open_corpus(root, table=path if name == "own.csv" else None)
    assert [spans(r) for r in corpus] == [[], [], [(10, 30, kind)]]
    assert corpus.warnings == ()


def test_a_patient_without_annotations_is_not_free_of_seizures(root):
    with pytest.raises(InputError, match="Patient 12302 has no annotation file"):
        open_corpus(root)
    write(root / "pat_12302_a.sql", "COPY seizure FROM stdin;\n")
    with pytest.raises(InputError, match="lists no seizure"):
        open_corpus(root)
