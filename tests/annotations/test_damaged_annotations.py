"""Whatever is done to an annotation file, the result is valid data or an `InputError`."""

import random
import re
from itertools import pairwise

import pytest

from jaxsz.corpora.registry import read_corpus
from jaxsz.errors import InputError
from tests.corpus_files import edf, epilepsiae_block, nedc_csv, write

TUSZ, BIDS, BLOCK = "a_s001_t000.edf", "sub-1_eeg.edf", "pat_12302/1_0000.data"
DAY = "2020-03-04"
EVENTS = "onset\tduration\teventType\trecordingDuration\n1.5\t9\tsz\t100\n30\t9\tsz_foc\t100\n"
SIENA = "Seizure n 1\nFile name: PN00-1.edf\nRegistration start time: 00.00.00\n"
SIENA += "Seizure start time: 00.00.10\nSeizure end time: 00.00.20\n"
COMPANIONS = {
    "participants.tsv": {"sub-1_events.tsv": EVENTS},
    "subject_info.csv": {"Seizures-list-PN00.txt": SIENA},
    "a_s001_t000.csv": {"a_s001_t000.csv_bi": nedc_csv(("TERM", 1, 12, "seiz"))},
}
SAMPLES = {
    "a_s001_t000.csv_bi": (TUSZ, nedc_csv(("TERM", 1, 9, "seiz"), ("TERM", 20, 30, "seiz"))),
    "a_s001_t000.csv": (TUSZ, nedc_csv(("F7-T3", 1, 9, "fnsz"), ("T3-T5", 5, 12, "gnsz"))),
    "a_s001_t000.tse": (TUSZ, "version = tse_v1.0.0\n\n0 9 bckg 1.0\n9 100 fnsz 0.9 bckg 0.1\n"),
    "a_s001_t000.lbl": (
        TUSZ,
        "symbols[0] = {0: 'bckg', 1: 'fnsz'}\nlabel = {0, 0, 1, 9, 0, [0, 1]}",
    ),
    "sub-1_events.tsv": (BIDS, EVENTS),
    "participants.tsv": (BIDS, "participant_id\tsplit\nsub-1\ttrain\n"),
    "chb01-summary.txt": (
        "chb01_01.edf",
        "File Name: chb01_01.edf\nNumber of Seizures in File: 1\n"
        "Seizure Start Time: 3 seconds\nSeizure End Time: 9 seconds\n",
    ),
    "Seizures-list-PN00.txt": ("PN00-1.edf", SIENA),
    "subject_info.csv": ("PN00-1.edf", "patient_id, seizure\nPN00,IAS\n"),
    "seizure_list": (BLOCK, f"# list\n{DAY} 00:00:10.5\t{DAY} 00:00:20\t10\t20\n"),
    "pat_12302_a.sql": (
        BLOCK,
        "INSERT INTO seizure (eeg_onset, eeg_offset, classification) "
        f"VALUES ('{DAY} 00:00:10', '{DAY} 00:00:20', 'CP');\n",
    ),
    "seizures.csv": (
        "a.edf",
        f'file,patient,onset,offset,type\na.edf,p,1.5,00:00:09,"x"\na,p,{DAY} 00:00:20,30,y\n',
    ),
    "clock.csv": ("a.edf", f"file;date;onset_clock;duration\na.edf;{DAY};00:00:05;2,5\n"),
}
JUNK = [
    *("", " ", "\n", "\r", "\t", ",", ";", '"', "'", "#", ":", ".", "-", "(", "\x00", "/", "\\"),
    *("..", "nan", "inf", "1e400", "-1", "0", "24", "99", "0000", "9999", "NULL", "n/a", "²", "٣"),
    *("\ufeff", "\udcff", "9" * 5000, "a/" * 3000, " " * 50_000, "x" * 200_000),
]


def mutate(text, rng):
    tokens = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(tokens) + 1)
        replacement = rng.choice([[rng.choice(JUNK)], [rng.choice(JUNK)], rng.sample(tokens, 1)])
        tokens[at : at + rng.choice([0, 1, 1, 3])] = replacement
    data = "".join(tokens).encode(rng.choice(["utf-8"] * 5 + ["utf-16"]), errors="surrogatepass")
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("rounds", [150, pytest.param(4000, marks=pytest.mark.slow)])
def test_damage_gives_data_or_a_message(tmp_path, name, rounds):
    signal, text = SAMPLES[name]
    if signal == BLOCK:
        epilepsiae_block(tmp_path / signal, f"{DAY} 00:00:00")
    else:
        edf(tmp_path / signal)
    for companion, content in {**COMPANIONS.get(name, {}), name: text}.items():
        write(tmp_path / companion, content)
    assert read_corpus(tmp_path)[0].seizures

    rng = random.Random(name)
    for _ in range(rounds):
        write(tmp_path / name, mutate(text, rng))
        try:
            corpus = read_corpus(tmp_path)
        except InputError:
            continue
        assert len(corpus) + len(corpus.skipped) >= 1
        for recording in corpus:
            assert all(0 <= s.onset_s < s.offset_s <= 100 for s in recording.seizures)
            assert all(a.offset_s <= b.onset_s for a, b in pairwise(recording.seizures))
