import contextlib
import csv
import io
import json
import random
from datetime import datetime, timedelta

import pytest

from jaxsz import describe, score
from jaxsz.configuration.loading import load_config
from jaxsz.corpora.registry import open_corpus
from jaxsz.errors import InputError
from jaxsz.training.inputs import open_data
from tests.corpus_files import edf, nedc_csv, says, spans, write

START = datetime(2020, 3, 4, 23, 57)
ONE, TWO = [(200, 240)], [(10, 50), (200, 260)]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return edf(tmp_path_factory.mktemp("eeg") / "a.edf", 2000, START, rate_hz=2).read_bytes()


@pytest.fixture
def root(tmp_path, recorded):
    return write(tmp_path / "a.edf", recorded).parent


def opened(root, text, columns=None):
    """`/` with spaces around it ends a line."""
    write(root / "labels.csv", text.replace(" / ", "\n"))
    return open_corpus(root, columns=columns)


def times(corpus):
    return [span[:2] for span in spans(corpus[0])]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("file,patient,onset,duration,trial_type / a,p,0,200,bckg / a,p,200,40,sz", ONE),
        ("file,patient,onset,duration,is_seizure / a,p,0,200,0 / a,p,200,40,1", ONE),
        ("file,onset,offset,onset2,offset2 / a,10,50,200,260", TWO),
        ("File Name,Seizure Start Time,Seizure End Time / a.edf,200,240", ONE),
        ('file,onset,offset / a,12.5,"1,003.25" / a,"1,070",1100', [(12.5, 1003.25), (1070, 1100)]),
        # Kinds and flags
        ("file,onset,offset,label / a,0,9,spike / a,20,30,Eyes closed / a,200,240,Seizure", ONE),
        ("file,onset,offset,description / a,0,200,artifact / a,200,240,seizure", ONE),
        ("file,onset,offset,annotation / a,0,9,spike / a,200,240,focal", ONE),
        ("file,onset,offset,trial_type / a,0,9,sleep", []),
        ("file,onset,offset,Event / a,0,200,Nonepileptic seizure / a,200,240,Seizure 1", ONE),
        ("file,onset,offset,Seizure? / a,0,200,No / a,200,240,Yes", ONE),
        ("file,onset,offset,label / a,0,200,no / a,200,240,yes", ONE),
        ("file,onset,offset,event,seizure / a,0,9,blip,0 / a,200,240,wobble,1", ONE),
        ("file,onset,offset,excluded,confirmed / a,200,240,0,yes", ONE),
        ("file,seizure,onset,offset / a,1,10,50 / a,2,200,260", TWO),
        ("file,onset,offset,is_seizure,type / a,,,0,", []),
        # Units
        ("file,onset_ms,Duration (ms) / a,200000,40000", ONE),
        ("file,Start [min],Duration (s) / a,3.5,30", [(210, 240)]),
        ("file,start_sample,end_sample / a,400,480", ONE),
        ("file,start_sample,end_sample,fs / a,51200,61440,256", ONE),
        ("file,onset,offset,unit / a,10,50,s / a,200000,260000,ms", TWO),
        ("file,onset_s,duration,duration_unit / a,200,1,min", [(200, 260)]),
        ("file,onset,offset,scale / a,4,5,min", [(240, 300)]),
        ("filename,starttime,endtime / a,200,240", ONE),
        ("file,onset,offset,Second onset,Second offset / a,10,50,200,260", TWO),
        ("file,onset,duration / a,200 s,1 min", [(200, 260)]),
        ("file,Start (mm:ss),End (mm:ss) / a,3:20,4:00", ONE),
        ("file,t_start (ms since start),t_end (ms) / a,200000,240000", ONE),
        ("file,Time (s),Duration (s) / a,200,40", ONE),
        ("file,onset,offset,duration_min,onset_sample / a,200,240,0.7,400", ONE),
        # Several seizures in a row, and counts
        ("file,Seizure 1 Start,Seizure 1 End,Seizure 2 Start,Seizure 2 End / a,10,50,200,260", TWO),
        ("file,onset,duration,onset.1,duration.1,type / a,200,40,,,focal", ONE),
        ("file,Number of Seizures,sz_start,sz_end / a,2,10,50 / a,2,200,260", TWO),
        ("file,n_seizures,start,end / a,0,,", []),
        # Dates and times of day
        ("file,date,start,end / a,04.03.2020,23:59:50,00:00:10", [(170, 190)]),
        ("file,date,onset_clock,offset_clock / a,3/5/2020,00:00:20,00:01:00", ONE),
        ("file,File Start Time,Start,End / a,23:57:00,23:59:50,00:00:10", [(170, 190)]),
        ("file,start,end / a,12:00:20 AM,12:01:00 AM", ONE),
        ("file,date,File Start Time,start,end / a,4 March,23:57:00,200,240", ONE),
        # Other languages and notations
        ("Dateiname;Anfallsbeginn (s);Anfallsende (s) / a;200,5;1.070", [(200.5, 1070)]),
        ("Fichier;Début de la crise;Durée / a;200;40", ONE),
        ("archivo,paciente,inicio,fin / a,p,200,240", ONE),
        ("Arquivo,Início,Fim / a,200,240", ONE),
        ("Nome file,Inizio crisi,Fine crisi / a,200,240", ONE),
        ("Bestandsnaam,Begin aanval,Einde aanval / a,200,240", ONE),
        ("Nazwa pliku,Początek napadu,Koniec napadu / a,200,240", ONE),
        ("Файл,Начало приступа (с),Конец приступа (с) / a,200,240", ONE),
        ("ファイル名,発作開始,発作終了 / a,200,240", ONE),
        ("文件名,发作开始时间,发作结束时间 / a,200,240", ONE),
        ('file,onset,offset,age / a,200,"1,070",12.5', [(200, 1070)]),
        # Harmless columns
        (
            ",file,onset,offset,age,sex,hospital,Onset zone,state,EEG date,comments"
            " / 0,a,10,50,31,F,St Mary,left,awake,2020-03-04,artifact obscures the onset"
            ' / 1,a,200,260,31,F,St Mary,right,asleep,2020-03-04,"no clinical signs, brief"',
            TWO,
        ),
        ("file,onset,offset,notes / a,10,50,typical seizure / a,200,260,stares", TWO),
        ("file,onset,offset,weight,height / a,200,240,70,180", ONE),
        ("file,onset,offset,video,lights on / a,10,50,1,07:00 / a,200,260,0,07:30", TWO),
        ("file,onset,offset,seizure in sleep,is_awake,status / a,200,240,no,0,final", ONE),
        ("file,onset,offset,confirmed,confidence,qc / a,200,240,confirmed,high,pass", ONE),
        ("file,onset,offset,verified,use / a,200,240,2020-03-04,train", ONE),
        ("file,EEG onset,Clinical onset,end / a,200,210,240", ONE),
        ("file,onset,offset,diagnosis,notes / a,200,240,PNES,no further seizures", ONE),
        ("file,onset,offset,outcome / a,200,240,seizure free", ONE),
        ("file,path,patient_id,subject,onset,offset / a,/old/a.edf,7,Ann,200,240", ONE),
        ("file,onset,offset,description / a,10,50,left arm jerks / a,200,260,stares", TWO),
    ],
)
def test_a_table_gives_its_true_seizures(root, text, expected):
    assert times(opened(root, text)) == expected


@pytest.mark.parametrize(
    ("text", "message", "columns", "expected"),
    [
        ("file,onset,offset,event / a,0,9,E1 / a,200,240,E2", "'E1'", "event=seizure:e2", ONE),
        ("file,onset,offset,label / a,0,9,blip / a,200,240,sz", "'blip'", "label=type:sz", ONE),
        ("file,onset,offset,label / a,200,240,blip", "'blip'", "label=type", ONE),
        ("file,onset,offset,type / a,200,240,sz detected", "detected", "type=type", ONE),
        ("file,onset,offset,label / a,0,9,0 / a,200,240,1", "'0' could", "label=seizure", ONE),
        ("file,onset,offset,type / a,0,9,sz? / a,200,240,sz", r"'sz\?'", "type=type:sz", ONE),
        ("file,onset,offset,excluded / a,0,9,1 / a,200,240,", "'1'", "excluded=exclude", ONE),
        ("file,onset,offset,artifact / a,200,240,x", "'artifact'", "artifact=ignore", ONE),
        ("file,onset,offset,confirmed / a,0,9, / a,200,240,y", "empty", "confirmed=seizure", ONE),
        ("file,onset,offset,qc / a,0,9,0 / a,200,240,1", "'qc'", {"qc": "seizure:1"}, ONE),
        ("file,onset,offset,what / a,0,9,tea / a,200,240,sz", "'what'", "what=seizure:sz", ONE),
        ("file,onset,offset,note / a,200,240,not a seizure", "'note'", "*=ignore", ONE),
        ("file,onset,offset,note / a,200,240,probably artefact", "'note'", "note=ignore", ONE),
        ("file,onset,offset,note / a,,,seizure near the end", "'note'", "note=ignore", []),
        ("file,onset,offset,reviewed / a,,,no", "'reviewed'", "reviewed=ignore", []),
        ("file,onset,offset,confidence / a,200,240,0.2", "'0.2'", "confidence=ignore", ONE),
        ("file,onset,offset,type,seizure / a,0,9,focal,0", "means none", "seizure=seizure", []),
        ("file,onset,offset,onset2 / a,200,240,300", "with 'onset2'", "onset2=ignore", ONE),
        (
            "file,start,end,start,end / a,10,50,200,260",
            "two columns are called 'start'",
            "column 4=onset2,column 5=offset2",
            TWO,
        ),
        (
            "file,start1,end1,start2,end2 / a,200,240,203,241",
            "overlap",
            "start2=ignore,end2=ignore",
            ONE,
        ),
        ("file,onset,start,end / a,190,200,240", "could both give", "start=onset", ONE),
        (
            "file,onset,offset,seizure count / a,200,240,2",
            "counts '2'",
            "seizure count=ignore",
            ONE,
        ),
        ("file,onset (ms),duration / a,200000,40", "no unit", "duration=duration:s", ONE),
        (
            "Times in ms / file,onset,offset / a,200000,240000",
            "above the header",
            "onset=onset:ms,offset=offset:ms",
            ONE,
        ),
        ("file,t0,t1 / a,800,960", "headings are 'file'", "onset:4Hz=t0,offset:4Hz=t1", ONE),
        ("file,start,end / a,200000,240000", "no part inside", "start=onset:ms,end=offset:ms", ONE),
        ("file,onset,offset,site / a,0,9,tea / a,200,240,sz", "'site'", "site=seizure:sz", ONE),
        (
            "file,date,start,end / a,2020-03-05,00:00:20,00:01:00",
            "could be 20 s from the start, or a time of day",
            "start=onset:clock,end=offset:clock",
            ONE,
        ),
        (
            ",min,min / file,start,end / a,1,2",
            "above",
            "start=onset:min,end=offset:min",
            [(60, 120)],
        ),
        ("file,onset,length,tz / a,2020-03-05 00:00:20,40,UTC", "'tz'", "tz=ignore", ONE),
        (
            "file,onset (hhmmss),duration / a,320,40",
            "does not fit",
            "column 2=onset:s",
            [(320, 360)],
        ),
        ("file,onset,offset,sz_status / a,,,1", "'sz_status'", "sz_status=ignore", []),
        ("clip,onset,offset / a,200,240", "'clip=file'", "clip=file", ONE),
        (
            "file,Seizure Start Time,Seizure End Time / a,00:00:20,00:01:00",
            "or a time of day",
            "Seizure Start Time=onset:clock,Seizure End Time=offset:clock",
            ONE,
        ),
        (
            "file,date,onset_clock,offset_clock / a,2020-03-09,00:00:20,00:01:00",
            "is not in a",
            "date=ignore",
            ONE,
        ),
        (
            "file,onset,offset / a,00:03:20,00:04:00 / a,23:58:00,23:58:30",
            "or a time of day",
            "onset=onset:clock,offset=offset:clock",
            [(60, 90), (380, 420)],
        ),
        (
            "file,patient,subject,onset,offset / a,p,x,10,50 / a,p,y,200,260",
            "could both give the patient",
            "subject=ignore",
            TWO,
        ),
    ],
)
def test_a_doubt_is_refused_until_the_user_answers_it(root, text, message, columns, expected):
    with pytest.raises(InputError, match=message):
        opened(root, text)
    assert times(opened(root, text, columns)) == expected


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [
        ('a,"1,070","1,100",sz', None, "could be 1070 s or about 1 s"),
        ('a,12.5,"20,5",sz / a,"1,070",1100,sz', None, "could be 1070 s"),
        ("a,1.070,1.100,sz / a,950,990,sz", None, "could be 1070 s"),
        ("a,100,100,sz onset / a,160,160,sz offset", None, "one edge"),
        ("a,1,2,sz", "knid=seizure", "Did you mean 'kind'"),
        ("a,1,2,sz", "kind=siezure", "does not fit|Did you mean 'seizure'"),
        ("a,1,2,sz / a,5,6,focal", "kind=seizure:sz|focl", "Did you mean 'focal'"),
        ("a,1,2,sz", "kind=seizure:gtc", "Unknown value 'gtc'"),
        ("a,1,2,sz", "onset=onset:weeks", "After a colon"),
        ("a,1,2,sz", "kind", "HEADING=ROLE"),
    ],
)
def test_what_has_no_one_reading_is_refused(root, rows, columns, message):
    with pytest.raises(InputError, match=message):
        opened(root, f"file,onset,offset,kind / {rows}", columns)


_DECIDING = """is_seizure; label; class; ictal; confirmed; seizure; seizure_label; Seizure class;
    sz_flag; expert_label; label_final; class_id; y_true; ground_truth; true seizure; target;
    seizure_status; Is this a seizure?; Seizure (1 = yes | 0 = no); seizure confirmed; valid;
    verdict; status; Anfall"""
_ANSWERS = """1 0; 1.0 0.0; 1 -1; yes no; Y N; TRUE FALSE; pos neg; seizure artifact; yes rejected;
    focal bckg; ictal interictal"""


@pytest.mark.parametrize("heading", [" ".join(each.split()) for each in _DECIDING.split(";")])
def test_a_column_that_says_whether_a_row_is_a_seizure_is_obeyed_or_refused(root, heading):
    answers = [pair.split() for pair in _ANSWERS.split(";")]
    if heading in ("is_seizure", "label", "class", "ictal", "confirmed"):
        answers += [("yes", "maybe"), ("yes", "?"), ("seizure", "other")]
        answers += [("1", "2")] * (heading != "confirmed")
    for yes, no in answers:
        text = f"file,onset,offset,{heading}\na,10,50,{no}\na,200,240,{yes}\n"
        write(root / "labels.csv", text)
        with contextlib.suppress(InputError):
            assert times(open_corpus(root)) == ONE, text


@pytest.mark.parametrize(
    "rows",
    [
        "is_seizure / a,10,50,0 / a,200,240,",
        "is_seizure / a,10,50,1 / a,200,240,n/a",
        "seizure / a,0,9,0 / a,10,50,1 / a,200,240,2",
        "label / a,10,50,seizure / a,200,240,",
    ],
)
def test_a_row_that_such_a_column_leaves_open_is_refused(root, rows):
    with pytest.raises(InputError, match="cannot tell whether"):
        opened(root, f"file,onset,offset,{rows}")


@pytest.mark.parametrize("cell", ["000320", "0.002315", "00.03.20", "3m20s", "00:03:20Z"])
def test_hours_minutes_and_seconds_in_disguise_are_not_read_as_seconds(root, cell):
    with pytest.raises(InputError, match="hh:mm:ss"):
        opened(root, f"file,onset,duration / a,{cell},40")


def test_each_seizure_of_a_row_has_its_own_type(root):
    text = "file,onset1,offset1,type1,onset2,offset2,type2 / a,10,50,Focal,200,260,absz"
    assert spans(opened(root, text)[0]) == [(10, 50, "focal"), (200, 260, "absz")]


def test_a_file_whose_rows_are_all_left_out_is_not_free_of_seizures(root):
    edf(root / "b.edf")
    corpus = opened(root, "file,onset,offset,drop / a,1,2,0 / b,1,2,1", "drop=exclude")
    assert ([r.name for r in corpus], [s.name for s in corpus.skipped]) == (["a.edf"], ["b.edf"])


def test_the_setting_reaches_describe_score_and_a_config(root, capsys, tmp_path_factory):
    write(root / "t.csv", "file,Von (min),len (s),event,age\na,1,30,E1,7\na,2,30,E2,7\n")
    setting = "event=seizure:E2"
    assert not describe.main([str(root), "--columns", setting, "--json"])
    columns = json.loads(capsys.readouterr().out)["columns"]
    assert [c["role"] for c in columns] == ["file", "onset", "duration", "seizure", "ignore"]
    assert columns[3]["values"][0] == {"value": "E1", "rows": 1, "read_as": "not a seizure"}
    assert not describe.main([str(root / "a.edf"), "--columns", setting])
    text = capsys.readouterr().out
    assert "Von (min)  the onset, in min" in text and "'E2' (1): seizure" in text

    found = write(tmp_path_factory.mktemp("hyp") / "a.csv_bi", nedc_csv(duration_s=2000))
    arguments = ["--ref", str(root / "t.csv"), "--hyp", str(found.parent), "--columns"]
    assert score.main([*arguments, "age=ignore"]) == 2
    assert "'event'" in capsys.readouterr().err

    config = load_config("hybrid", {"data.root": str(root), "data.columns": setting})
    assert times(open_data(config)) == [(120, 150)]


def test_the_setting_without_a_table_is_refused(tmp_path):
    edf(tmp_path / "a.edf", notes=[(1, 2, "sz")])
    with pytest.raises(InputError, match="is read without one"):
        open_corpus(tmp_path, seizure_text="sz", columns="a=onset")


def test_a_second_table_is_not_passed_over_in_silence(root):
    write(root / "other.csv", "Datei,Beginn,Ende\na,1,2\n")
    with pytest.raises(InputError, match="several tables"):
        opened(root, "file,onset,offset / a,200,240")
    (root / "labels.csv").rename(root / "seizures.csv")
    assert says(open_corpus(root).warnings, "other.csv was not")


def test_a_remark_against_a_row_skips_only_its_recording(root):
    edf(root / "b.edf")
    corpus = opened(root, "file,onset,offset,notes / a,1,2,brief / b,1,2,not a seizure")
    assert (times(corpus), [(s.name, s.seizures) for s in corpus.skipped]) == (
        [(1, 2)],
        [("b.edf", 1)],
    )


_EDGES = [
    ("onset", "offset", "duration"),
    ("Seizure Start Time", "Seizure End Time", "Seizure Duration"),
    ("sz_start", "sz_stop", "sz_dur"),
    ("Beginn", "Ende", "Dauer"),
    ("StartTime", "EndTime", "Length"),
]
_KINDS = [
    *((heading, "sz", "bckg") for heading in ("trial_type", "label", "Event", "class", "misc")),
    *((heading, "Seizure", "tea break") for heading in ("description", "type", "kind", "misc")),
    *((heading, "1", "0") for heading in ("is_seizure", "label", "confirmed", "ictal", "target")),
    *((heading, "no", "yes") for heading in ("excluded", "Artifact", "non_seizure", "skip")),
    ("comments", "typical", "not a seizure"),
    ("Ereignis", "Anfall", "Artefakt"),
]
_HARMLESS = [("Age", "41"), ("sex", "F"), ("Hospital", "St Mary, Leeds"), ("notes", "left arm")]


def _random_table(rng):
    """A table, its true seizures, and whether it leaves no room for doubt."""
    edges = [each / 4 for each in sorted(rng.sample(range(4, 7600, 8), 8))]
    events = [(*edges[i : i + 2], i == 0 or rng.random() < 0.5) for i in range(0, 8, 2)]
    kinds = rng.choice([None, rng.choice(_KINDS)])
    events = [event for event in events if kinds or event[2]]
    unit, scale = rng.choice([("", 1), (" (s)", 1), ("_ms", 1000), (" [samples]", 2), ("date", 1)])
    marks = rng.choice([("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")])
    onset, offset, duration = rng.choice(_EDGES)
    uses_offset = rng.random() < 0.5

    def number(seconds, is_edge=True):
        if unit == "date" and is_edge:
            return str(START + timedelta(seconds=seconds))
        text = f"{seconds * scale:,.2f}".removesuffix(".00")
        return text.translate({ord(","): marks[0], ord("."): marks[1]})

    def cells(start, end, suffix=""):
        ending = suffix + unit.replace("date", "")
        last = (offset, number(end)) if uses_offset else (duration, number(end - start, False))
        return {onset + ending: number(start), last[0] + ending: last[1]}

    shared = {rng.choice(["file", "File Name", "EDF", "Datei"]): "a.edf"}
    shared |= rng.sample(_HARMLESS, rng.randrange(4))
    if not kinds and rng.random() < 0.5:
        rows = [{k: v for i, e in enumerate(events) for k, v in cells(*e[:2], f" {i + 1}").items()}]
    else:
        rows = [cells(*e[:2]) | ({kinds[0]: kinds[2 - e[2]]} if kinds else {}) for e in events]
    headings = [*shared, *rows[0]]
    rng.shuffle(headings)
    text = io.StringIO()
    # Elsewhere than among semicolons, a lone 1.234 is by convention a fraction.
    delimiter = ";" if marks[0] == "." and scale == 1 else rng.choice(",;\t|")
    writer = csv.DictWriter(text, headings, delimiter=delimiter)
    writer.writeheader()
    writer.writerows(shared | row for row in rows)
    is_clear = marks[0] in ("", " ") and (not kinds or kinds[0] in ("trial_type", "is_seizure"))
    return text.getvalue(), [event[:2] for event in events if event[2]], is_clear


def test_any_table_gives_its_true_seizures_or_a_refusal(root):
    read = 0
    for seed in range(400):
        text, expected, is_clear = _random_table(random.Random(seed))
        try:
            corpus = opened(root, text)
        except InputError as error:
            assert not is_clear, f"{error}\n{text}"
        else:
            assert times(corpus) == expected, text
            read += 1
    assert read > 230
