from datetime import datetime

import pytest

from jaxsz.corpora.registry import open_corpus
from jaxsz.errors import InputError
from tests.corpus_files import edf, says, spans, write

HEADER = "file,patient,onset,offset,type\n"
LATE = datetime(2020, 3, 4, 23, 59, 50)


@pytest.fixture
def root(tmp_path):
    edf(tmp_path / "ann/night.edf", start=LATE)
    edf(tmp_path / "bob/night.edf")
    edf(tmp_path / "bob/Day 1.EDF")
    return tmp_path


def opened(root, text):
    write(root / "seizures.csv", text)
    return open_corpus(root)


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER}ann/night.edf,ann,5.5,30,focal\n",
        f"{HEADER}night,ann,5.5,30,Focal\n",
        f"{HEADER}D:\\EEG\\Ann\\NIGHT.edf,ann,5.5 s,30,focal.\n",
        "file,patient,onset (elapsed),offset,type\nann/night,ann,00:00:05.5,00:00:30,focal",
        f"{HEADER}ann/night,ann,04/03/2020 23:59:55.5,05/03/2020 00:00:20,focal\n",
        f"{HEADER}./ann/night.edf,ann,2020-03-04 23:59:55.5,2020-03-05 00:00:20,focal\n",
        "Ward 3\nSubject;Filename;Start (s);Duration;Seizure type\nann;ann\\night;5,5;24,5;focal",
        "file,patient,onset_clock,offset_clock,type\nann/night,ann,23:59:55.5,0:00:20,focal",
    ],
)
def test_ways_to_write_one_seizure(root, text):
    corpus = opened(root, text)
    assert corpus.kind == "custom"
    assert [(r.name, r.patient, spans(r)) for r in corpus] == [
        ("ann/night.edf", "ann", [(5.5, 30, "focal")])
    ]


def test_only_listed_files_count_as_free_of_seizures(root):
    corpus = opened(
        root, f"{HEADER}Day 1.edf,Bob,,,\nbob/night.edf,bob,0,100,normal\nx.edf,c,1,2,\n"
    )
    assert [(r.patient, r.seizures) for r in corpus] == [("Bob", ()), ("Bob", ())]
    assert [(s.name, s.seizures) for s in corpus.skipped] == [("ann/night.edf", 0), ("x.edf", 1)]
    assert "has no row for night.edf" in corpus.skipped[0].reason


def test_a_table_is_found_from_a_subfolder_or_named(root, tmp_path_factory):
    text = "file,onset,duration,split\nann/night.edf,1,2,train\nbob/night.edf,3,4,test\n"
    write(root / "seizures.csv", text)
    corpus = open_corpus(root / "ann")
    assert ([spans(r) for r in corpus], corpus.skipped) == ([[(1, 3, "seiz")]], ())

    corpus = open_corpus(root, table=write(tmp_path_factory.mktemp("away") / "t.txt", text))
    assert [(r.patient, r.split) for r in corpus] == [("ann", "train"), ("bob", "eval")]
    assert says(corpus.warnings, "no known patient")


@pytest.mark.parametrize("form", ["{root}/{name}/night.edf", "/old/{name}/night", "{name}/night"])
def test_a_subfolder_does_not_get_the_seizures_of_its_neighbour(root, form):
    ann, bob = (form.format(root=root, name=name) for name in ("ann", "bob"))
    write(root / "seizures.csv", f"file,onset,offset\n{ann},,\n{bob},10,20\nbob/lost.edf,,\n")
    for name, expected in {"ann": [], "bob": [(10, 20, "seiz")]}.items():
        corpus = open_corpus(root / name)
        assert [spans(recording) for recording in corpus] == [expected]
        assert not any(each.seizures for each in corpus.skipped)
    assert not open_corpus(root / "ann").skipped


def test_null_is_a_seizure_without_a_type(root):
    assert spans(opened(root, f"{HEADER}ann/night,a,1,2,NULL")[0]) == [(1, 2, "seiz")]


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("Seizure: focal non-motor", 1),
        ("Non-convulsive seizure", 1),
        ("Seizure, no clinical signs", 1),
        ("Button: no clinical seizure", 0),
        ("Seizure: non-epileptic", 0),
    ],
)
def test_a_kind_of_seizure_is_no_denial(tmp_path, text, count):
    edf(tmp_path / "a.edf", notes=[(10, 5, text)])
    assert len(open_corpus(tmp_path, seizure_text="seizure")[0].seizures) == count


def test_a_table_replaces_the_annotations_of_a_known_corpus(tmp_path):
    edf(tmp_path / "chb01_01.edf")
    table = write(tmp_path / "t.csv", f"{HEADER}chb01_01,a,1,2,x\n")
    assert spans(open_corpus(tmp_path, table=table)[0]) == [(1, 2, "x")]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("night.edf,cy,1,2,", "line 2: 'night.edf' could be"),
        ("ann/night,a,1,2,\nann/night,b,5,6,", "line 3: night.edf is given more than one patient"),
        ("ann/night,a,1,2,\n,,5,6,", "line 3 names no file"),
        ("ann/night,,1,2,", "line 2 names no patient"),
        ("ann/night,a,1,,focal", "line 2: a seizure needs an onset"),
        ("ann/night,a,1:30,2:00,", "line 2: '1:30' is not a time"),
        ("ann/night,a,9,3,", "line 2: the seizure is reversed"),
        ("ann/night,a,1,2,0", "line 2: '0' could be a type or mean no seizure"),
        ("ann/night,a,1,2,None", "line 2: 'None' could be a type or mean no seizure"),
        ("/x/bob/Day 1,a,1,2,\n/y/bob/Day 1,a,5,6,", "line 3: .* could both be"),
        ("ann/night,a,23:59:55,23:59:59,", "line 2: the onset is past the end.*onset_clock"),
        ("ann/night,a,44/03/2020 23:59:55,9,", "line 2: .* YYYY-MM-DD"),
        ("ann/night,a,00:00:20,00:00:30,", "could be 20 s from the start, or a time of day, at 30"),
        ("ann/night,a,0.00023,0.00035,", "turned hh:mm:ss into days"),
        ("..edf,a,1,2,", "No recording"),
        ("", "has no rows"),
    ],
)
def test_a_doubtful_row_is_named(root, rows, message):
    with pytest.raises(InputError, match=message):
        opened(root, HEADER + rows)


def test_a_table_in_the_western_code_page(root):
    (recording,) = opened(root, "Datei;Patient;Beginn;Ende\nann/night;Müller;1;2".encode("cp1252"))
    assert (recording.patient, spans(recording)) == ("Müller", [(1, 2, "seiz")])


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "Файл;Пациент;Начало;Конец\nann/night;Иванов;1;2"),
        ("gbk", "文件;患者;发作开始;发作结束\nann/night;张三;1;2"),
        ("shift_jis", "ファイル;患者;発作開始;発作終了\nann/night;山田;1;2"),
    ],
)
def test_a_table_in_another_code_page_is_refused_until_it_is_saved_as_utf_8(root, encoding, text):
    with pytest.raises(InputError):
        opened(root, text.encode(encoding))
    (recording,) = opened(root, text.encode())
    assert (recording.patient, spans(recording)) == (text.split(";")[-3], [(1, 2, "seiz")])


def test_a_folder_without_one_table_says_what_to_do(root):
    with pytest.raises(InputError, match=r"--table.*--seizure-text"):
        open_corpus(root)
    write(root / "a.csv", HEADER), write(root / "b.tsv", HEADER)
    with pytest.raises(InputError, match=r"several tables of seizures: a\.csv, b\.tsv"):
        open_corpus(root)


def test_seizures_in_edf_annotations(tmp_path):
    notes = [
        (1, 2, "Eyes closed"),
        (10, 5, "SEIZURE: Absence"),
        (30, None, "Sz onset (fnsz)"),
        (42.5, None, "sz end"),
        (60, 5, "No seizure"),
    ]
    edf(tmp_path / "a.edf", notes=notes, code="P7")
    edf(tmp_path / "b.edf", notes=[], code="P7")
    edf(tmp_path / "c.edf", notes=[(5, None, "Seizure")])
    edf(tmp_path / "d.edf")

    corpus = open_corpus(tmp_path, seizure_text="seizure|sz")
    assert [(r.patient, spans(r)) for r in corpus] == [
        ("P7", [(10, 15, "absence"), (30, 42.5, "fnsz")]),
        ("P7", []),
    ]
    assert says(corpus.warnings, "'No seizure' at 60 s denies")
    assert "has no duration" in corpus.skipped[0].reason
    assert "cannot hold annotations" in corpus.skipped[1].reason
    with pytest.raises(InputError, match=r"with 'siezure', but .* seems to mark one"):
        open_corpus(tmp_path, seizure_text="siezure")

    table = write(tmp_path / "patients.csv", "file,patient\na.edf,ann\n")
    named = open_corpus(tmp_path, table=table, seizure_text="seizure|sz")
    assert [(r.patient, r.seizures) for r in named] == [("ann", corpus[0].seizures)]
