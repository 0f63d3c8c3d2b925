import random

import pytest

from jaxsz.annotations.event_files import read_events
from jaxsz.annotations.events import UnreadSeizures
from jaxsz.annotations.marks import MarkReader
from jaxsz.errors import InputError
from tests.corpus_files import says, spans, write


@pytest.fixture(params=["notes", "rows"])
def read(request, tmp_path):
    """Reads (onset, duration, text) as a recording's notes, or as the rows of BIDS."""

    def read(notes, seizure_text="seizure|sz", marks=None):
        reader = MarkReader(seizure_text, marks)
        if request.param == "notes":
            return reader.seizures(notes, "a.edf")
        lines = "".join(f"{at}\t{length or 'n/a'}\t{text}\n" for at, length, text in notes)
        path = write(tmp_path / "a_events.tsv", f"onset\tduration\ttrial_type\n{lines}")
        return read_events(path, reader)

    return read


def notes(script):
    """`100 sz onset; 200+30 Seizure` as (onset, duration, text)."""
    entries = (entry.strip().partition(" ") for entry in script.split(";"))
    timed = ((*times.partition("+")[::2], text) for times, _, text in entries)
    return [(float(at), float(length or 0), text) for at, length, text in timed]


def times(annotation):
    return [span[:2] for span in spans(annotation)]


@pytest.mark.parametrize(
    "script",
    [
        "100 sz onset; 160 sz offset",
        "100 Seizure; 160 Seizure over",
        "100 sz onset; 120 sz button pressed; 160 sz offset",
        "160 sz offset; 130 sz spreads; 100 sz onset",
        "95 sz button pressed; 100 sz onset; 130 sz left arm jerking; 160 sz offset",
        "100 sz onset; 140 sz generalized; 150 sz blorp; 160 sz offset",
        "100 sz onset; 110 sz tonic phase starts; 130 sz jerking stops; 160 sz end",
        "100 sz onset; 140+20 sz clonic; 160 sz end",
        "100 Seizure; 120 seizure over left temporal; 130 end of photic; 160 Seizure over",
        "100 focal onset seizure; 160 End of focal onset seizure",
        "100 sz onset; 100 sz onset; 101 Seizure; 160 sz end; 160.5 sz end",
        "100 sz EEG onset; 112 sz clinical onset; 150 sz clinical end; 160 sz EEG end",
        "100 Clinical seizure onset; 104 EEG seizure onset; 160 Seizure end",
        "100 Seizure 1 start; 130 Seizure 1 start; 160 Seizure 1 end",
        "100+60 Seizure; 100 sz onset; 110 sz clinical onset; 160 sz end",
        "100+60 sz onset",
        "100 sz onset; 110 Clinical onset; 120+20 GTC; 150 Clinical end; 160 sz end",
        "100+1 sz onset; 160+1 sz offset",
        "100+1 Seizure; 160 Seizure end",
        "100+10 sz onset; 160+10 sz offset",
        "100+0.004 Comment/Seizure; 160+0.004 Comment/Seizure end",
        "0+900 @SeizuresProcessed(P14); 5 Seizure detection on; 100+60 Seizure",
        "10+30 Nonepileptic seizure; 100+60 Seizure; 130 Seizure?; 160+60 post seizure",
    ],
)
def test_marks_of_one_seizure(read, script):
    assert times(read(notes(script))) == [(100, 160)]


def test_a_seizure_may_start_where_another_ends(read):
    script = "160 sz onset (gnsz); 160 sz end; 200 sz end; 100 sz onset (fnsz)"
    assert spans(read(notes(script))) == [(100, 160, "fnsz"), (160, 200, "gnsz")]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("@SeizuresProcessed(P14)", "tells of no event"),
        ("Nonepileptic seizure", "denies"),
        ("PNES", "denies"),
    ],
)
def test_what_is_not_counted_is_reported(read, text, warning):
    annotation = read([(0, 900, text)])
    assert annotation.seizures == ()
    assert says(annotation.warnings, text, warning)


@pytest.mark.parametrize(
    ("script", "message", "lost"),
    [
        ("100 sz onset", "no duration and no end", 1),
        ("100+0.004 Seizure", "no duration and no end", 1),
        ("100+1 sz onset", "no duration and no end", 1),
        ("160 sz offset", "onset is not marked", 1),
        ("10+5 Seizure; 100 sz onset; 300 sz onset; 360 sz end", "no end", 3),
        ("100 sz onset; 160 sz end; 360 sz end", "onset is not marked", 2),
        ("100 sz 1 onset; 160 sz 2 end", "no end", 2),
        ("100 sz clinical onset; 3000 sz EEG onset; 3060 sz end", "no end", 2),
        ("100 sz onset; 3000+60 Seizure; 3060 sz end", "no end", 2),
        ("100 sz onset; 160 sz end?; 300 sz onset?; 360 sz end", "in doubt", 1),
        ("100 sz onset; 110 PNES; 160 sz end", "in doubt", 1),
        ("100 sz onset?; 160 sz end", "onset is not marked", 1),
        ("100 sz onset; 160 sz blorp; 3000 blorp sz; 3060 sz end", "not understood", 1),
        ("100+60 Seizure blorp", "not understood", 0),
        ("100+60 @SeizureDetected(P14)", "not understood", 0),
        ("100 sz button pressed", "start and end are not marked", 0),
        ("100+60 Seizure?", "neither a seizure nor background", 0),
        ("100+60 Seizure; 400 possible seizure", "neither a seizure nor background", 1),
        ("100+60 GTC", "seems to name a seizure", 0),
        ("100+60 Seizure; 400+60 GTC", "seems to name a seizure", 1),
        ("100 sz onset; 160 sz end; 270 EEG sz end", "onset is not marked", 2),
        ("100 sz onset; 160 EEG end; 300 Clinical onset; 360 sz end", "may end the seizure", 1),
    ],
)
def test_marks_that_leave_doubt_are_refused(read, script, message, lost):
    with pytest.raises(UnreadSeizures, match=f"{message}.*--marks") as refusal:
        read(notes(script))
    assert refusal.value.seizures == lost


def test_rulings_come_first(read):
    script = notes("1+5 GTC; 10+5 Seizure (auto 0.9); 20 go, now; 30 Halt; 40+5 Seizure?; 50+1 sz")
    text = "gtc=seizure:TCSZ, Seizure (auto*=ignore,go, now=start;halt = end,Seizure?=seizure"
    expected = [(1, 6, "tcsz"), (20, 30, "seiz"), (40, 45, "seiz"), (50, 51, "seiz")]
    assert spans(read(script, marks=text)) == expected
    assert times(read(script, marks={"*": "ignore", "sz": "seizure"})) == [(50, 51)]


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ("GTC", "TEXT=MEANING"),
        ("a=ignor,b=end", "Did you mean 'ignore'"),
        ("a=start,A=end", "two meanings"),
        (["a"], "TEXT=MEANING"),
    ],
)
def test_a_ruling_that_cannot_be_read(marks, message):
    with pytest.raises(InputError, match=message):
        MarkReader(None, marks)


# The word for a seizure; then mentions, starts, ends, remarks, and texts that are no seizure.
DIALECTS = [
    (
        "seizure|sz",
        ["Seizure {}", "focal onset seizure", "Seizure over left temporal", "SZ"],
        ["sz {} onset", "Start of seizure", "SeizureBegin", "sz_on", "EEG seizure onset"],
        ["sz {} offset", "Seizure over", "END OF SZ", "Seizure stopped", "seizure_end"],
        ["sz button pressed", "sz spreads", "No response during seizure", "end of photic"],
        ["Nonepileptic seizure", "no sz", "Seizure detector on", "pre-seizure"],
    ),
    (
        "Anfall",
        ["Anfall {}", "Krampfanfall", "fokaler Anfall"],
        ["Anfall {} Beginn", "Anfallsbeginn", "Beginn des Anfalls"],
        ["Anfall {} Ende", "Anfallsende", "Anfall vorbei"],
        ["Anfall Taste", "Ende HV"],
        ["kein Anfall", "psychogener Anfall", "nach Anfall", "Anfallserkennung ein"],
    ),
    ("crise", ["Crise {}"], ["début de crise"], ["fin de crise"], ["bouton"], ["pas de crise"]),
    ("приступ", ["Приступ"], ["начало приступа"], ["приступ {} конец"], ["фон"], ["нет приступа"]),
    ("発作", ["発作"], ["発作{}開始"], ["発作終了"], ["発作中"], ["非てんかん性発作", "発作後"]),
]


def random_notes(rng):
    """A word for a seizure, true seizures, their marks, and notes that delimit none."""
    word, mentions, starts, ends, remarks, decoys = rng.choice(DIALECTS)
    truth, marks, noise, now = [], [], [], 0
    width = rng.choice([0, 0, 0.004, 1])
    for number in range(1, rng.randint(1, 5)):
        onset = now + rng.randint(130, 2000)
        offset = onset + rng.randint(5, 300)
        noise.append((now + 10, rng.choice([0, 20]), rng.choice(decoys)))
        truth.append((onset, offset))
        if rng.random() < 0.3:
            marks.append((onset, offset - onset, rng.choice(mentions).format(number)))
        else:
            marks.append((onset, width, rng.choice(starts + mentions).format(number)))
            marks.append((offset, width, rng.choice(ends).format(number)))
        inside = range(onset + 1, offset - 1)
        noise += [(rng.choice(inside), 0, rng.choice(remarks)) for _ in range(rng.randint(0, 2))]
        now = offset
    return word, truth, marks, noise


def test_whole_marks_give_the_true_seizures(read):
    rng = random.Random(0)
    for _ in range(300):
        word, truth, marks, noise = random_notes(rng)
        written = marks + noise + rng.sample(marks, len(marks) // 3)
        rng.shuffle(written)
        assert times(read(written, word)) == truth, written


def test_a_lost_or_garbled_mark_never_gives_other_seizures(read):
    rng, refusals = random.Random(1), 0
    for _ in range(300):
        word, truth, marks, noise = random_notes(rng)
        if not marks:
            continue
        at, length, text = marks.pop(rng.randrange(len(marks)))
        # A lone mention of 1 s is a seizure of 1 s, and a seizure with no mark cannot be known.
        if length == 1:
            continue
        if length > 1 or rng.random() < 0.5:
            marks.append((at, length, rng.choice([f"blorp {text}", f"{text} blorp"])))
        try:
            assert times(read(marks + noise, word)) == truth, marks + noise
        except UnreadSeizures:
            refusals += 1
    assert refusals > 50
