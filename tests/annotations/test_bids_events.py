import json

import pytest

from jaxsz.annotations.event_files import read_events
from jaxsz.annotations.marks import MarkReader
from jaxsz.errors import InputError
from tests.corpus_files import says, spans, write

STEM = "sub-1/ses-1/eeg/sub-1_ses-1_task-a_events"


def events(root, table, sidecar=None, marks=None):
    """Reads a table that is written with `|` between cells and `;` between rows."""
    if sidecar is not None:
        write(root / "task-a_events.json", json.dumps(sidecar))
    text = "onset\tduration\t" + table.replace("|", "\t").replace(";", "\n")
    return read_events(write(root / f"{STEM}.tsv", text), MarkReader(None, marks))


@pytest.mark.parametrize("heading", ["kind", "trial_type"])
@pytest.mark.parametrize(
    ("tags", "code"),
    [
        ("Tonic-clonic-seizure", "sz_uo_m_tonicClonic"),
        ("(Generalized-onset-epileptic-seizure, Tonic-clonic-seizure)", "sz_gen_m_tonicClonic"),
        ("sc:Episode/Epileptic-seizure/Focal-onset-epileptic-seizure", "sz_foc"),
        ("Impaired-awareness-focal-onset-epileptic-seizure", "sz_foc_ia"),
        ("Aware-focal-onset-epileptic-seizure, Atonic-seizure", "sz_foc_a_m_atonic"),
        ("Focal-to-bilateral-tonic-clonic-focal-onset-epileptic-seizure", "sz_foc_f2b"),
        ("Atypical-absence-seizure", "sz_gen_nm_atypical"),
        ("Electroencephalographic-seizure, Description/no PNES", "seiz"),
        ("Seizure-PNES", None),
        ("Epileptic-seizure, Episode-phase-postictal", None),
    ],
)
def test_a_value_with_hed_tags(tmp_path, heading, tags, code):
    sidecar = {heading: {"HED": {"gtc": tags, "eo": "Eyes-open, Description/before a seizure"}}}
    found = events(tmp_path, f"{heading};1|2|eo;100|60|gtc", sidecar)
    assert spans(found) == ([(100, 160, code)] if code else [])
    assert len(found.warnings) == (code is None)


@pytest.mark.parametrize(
    ("table", "sidecar", "code"),
    [
        ("HED;1|2|Eye-blink-artifact;100|60|(Absence-seizure, Awake)", None, "sz_gen_nm"),
        ("trial_type|HED;100|60|event|Epileptic-seizure;170|1|event|n/a", None, "seiz"),
        (
            "HED;100|n/a|(Def/Fit, Onset);120|n/a|(Def/Fit, Inset);160|n/a|(Def/Fit, Offset)",
            {"defs": {"HED": {"a": "(Definition/Fit, (Focal-onset-epileptic-seizure))"}}},
            "sz_foc",
        ),
        (
            "value;100|60|1;200|9|2;300|9|3",
            {
                "value": {
                    "Levels": {
                        "1": "Generalized tonic-clonic seizure. It may have been provoked.",
                        "2": {"Description": "Psychogenic non-epileptic seizure"},
                        "3": "Photic stimulation",
                    }
                }
            },
            "sz_gen_m_tonicClonic",
        ),
        (
            "code;100|0|a;160|0|b",
            {"code": {"Levels": {"a": "Start of a seizure", "b": "End of a seizure"}}},
            "seiz",
        ),
        (
            "flag;0|100|0;100|60|1",
            {"flag": {"Levels": {"0": "No seizure", "1": "Focal or generalised seizure"}}},
            "seiz",
        ),
        (
            "eventType|side;0|100|bckg|left;100|60|sz_foc|left",
            {
                "eventType": {"Levels": {"sz_foc": "Possibly aware seizure", "bckg": "Not ictal"}},
                "side": {"Levels": {"left": "Left hemisphere"}},
            },
            "sz_foc",
        ),
        ("trial_type|value;100|0|seizure|onset;160|0|seizure|offset", None, "seiz"),
        ("trial_type|value|sample;100|0|sz onset|1|9;160|0|sz offset|2|11", None, "seiz"),
        ("eventType|type|recordingDuration;100|60|sz|PNES|900", None, "seiz"),
        ("annotation;100|60|Anfall", None, "seiz"),
    ],
)
def test_columns_that_say_seizure(tmp_path, table, sidecar, code):
    assert spans(events(tmp_path, table, sidecar)) == [(100, 160, code)]


def test_sidecars_are_inherited_and_the_nearest_holds(tmp_path):
    def sidecar(name, tag):
        write(tmp_path / name, json.dumps({"kind": {"HED": {"x": tag}}}))

    def read():
        return [kind for *_, kind in spans(events(tmp_path / "set", "kind;1|2|x"))]

    for foreign in ["events.json", "set/task-b_events.json", "set/task-a_run-2_events.json"]:
        sidecar(foreign, "Epileptic-seizure")
    with pytest.raises(InputError, match="no column 'eventType'"):
        read()
    sidecar("set/events.json", "Focal-onset-epileptic-seizure")
    write(tmp_path / f"set/{STEM}.json", '{"onset": {"Units": "s"}}')
    assert read() == ["sz_foc"]
    sidecar("set/sub-1/sub-1_events.json", "Absence-seizure")
    assert read() == ["sz_gen_nm"]


@pytest.mark.parametrize(
    ("table", "sidecar", "message"),
    [
        ("kind;1|2|gtc", None, "no column 'eventType'"),
        ("trial_type|is_seizure;1|2|event|1", None, "'is_seizure/1': it seems to name a seizure"),
        ("trial_type|is_seizure;1|2|sz|0", None, "'is_seizure/0': it contradicts"),
        ("trial_type|confirmed;1|2|sz|no", None, "'confirmed/no': it contradicts"),
        ("trial_type|excluded;1|2|sz|1", None, "'excluded/1': it contradicts"),
        ("trial_type|certainty;1|2|sz|possible", None, "'certainty/possible': it contradicts"),
        ("trial_type|HED;1|2|sz|Seizure-PNES", None, "contradicts"),
        ("trial_type|HED;1|2|bckg|Epileptic-seizure", None, "contradicts"),
        ("trial_type;1|2|sz", {"trial_type": {"Levels": {"sz": "PNES"}}}, "contradicts"),
        ("trial_type;1|2|x", {"trial_type": {"Levels": {"x": "Seizure blorp"}}}, "not understood"),
    ],
)
def test_columns_that_leave_doubt(tmp_path, table, sidecar, message):
    with pytest.raises(InputError, match=message):
        events(tmp_path, table, sidecar)


def test_rulings_on_further_columns(tmp_path):
    table = "trial_type|sure;1|2|sz|possible;5|2|sz|yes"
    assert len(events(tmp_path, table, marks="sure/possible=ignore").seizures) == 2
    assert spans(events(tmp_path, table, marks="sure/possible=denied")) == [(5, 7, "seiz")]
    assert spans(events(tmp_path, "k;1|2|a;5|2|b", marks="k/b=seizure:x")) == [(5, 7, "x")]


def test_a_damaged_sidecar_matters_where_a_label_is_unknown(tmp_path):
    write(tmp_path / "events.json", "{")
    assert says(events(tmp_path, "trial_type;1|2|sz").warnings, "not valid JSON")
    with pytest.raises(InputError, match="not valid JSON"):
        events(tmp_path, "trial_type;1|2|x1")


@pytest.mark.parametrize("label", ["", "n/a", "N/A"])
def test_a_row_without_a_label_is_not_background_unless_it_is_explained(tmp_path, label):
    table = f"trial_type|value;5|10|{label}|3"
    with pytest.raises(InputError, match="has no event type"):
        events(tmp_path, table)
    assert not label or not events(tmp_path, table, marks="n/a=ignore").seizures
    assert not events(tmp_path, table, {"value": {"Levels": {"3": "Photic stimulation"}}}).seizures
