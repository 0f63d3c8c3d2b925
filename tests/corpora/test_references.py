import pytest

from jaxsz import InputError, open_corpus
from jaxsz.corpora import reader
from jaxsz.corpora.references import References
from tests.edf_files import noise, write_edf


def spans(annotation):
    return [(each.onset_s, each.offset_s) for each in annotation.seizures]


def test_a_corpus_is_listed_once_and_gives_what_open_corpus_gives(small_corpus, monkeypatch):
    corpus = open_corpus(small_corpus)
    listed, walk = [], reader.walk
    monkeypatch.setattr(reader, "walk", lambda *a, **k: listed.append(a) or walk(*a, **k))
    known = References([corpus.root])
    assert [known.of(each.path).seizures for each in corpus] == [each.seizures for each in corpus]
    assert len(listed) == 1
    one = next(each for each in corpus if each.seizures)
    assert References([one.path]).of(one.path).seizures == one.seizures


def test_a_summary_a_table_a_file_beside_and_edf_annotations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("chb01_03", "listed", "beside", "bare"):
        notes = [b"+3\x155\x14seizure\x14"]
        write_edf(tmp_path / f"{name}.edf", noise(19, 256 * 20), events=notes)
    (tmp_path / "chb01-summary.txt").write_text(
        "File Name: chb01_03.edf\nNumber of Seizures in File: 1\n"
        "Seizure Start Time: 1 seconds\nSeizure End Time: 2 seconds\n"
    )
    (tmp_path / "seizures.csv").write_text("file,onset,offset\nlisted.edf,4,6\n")
    (tmp_path / "beside_events.tsv").write_text("onset\tduration\teventType\n7\t2\tsz\n")
    known, here = References(["."]), tmp_path.relative_to(tmp_path)
    found = [spans(known.of(here / f"{name}.edf")) for name in ("chb01_03", "listed", "beside")]
    assert found == [[(1, 2)], [(4, 6)], [(7, 9)]]
    assert known.of(here / "bare.edf") is None
    assert known.of(here / "beside.edf", ignored=[tmp_path / "beside_events.tsv"]) is None
    assert spans(References(["."], seizure_text="seizure").of(here / "bare.edf")) == [(3, 8)]
    with pytest.raises(InputError, match="has no row"):
        References(["."], table="seizures.csv").of(here / "bare.edf")
