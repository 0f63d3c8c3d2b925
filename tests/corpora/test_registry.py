import subprocess
import sys

import pytest

from jaxsz.corpora.registry import find_signal_files, open_corpus
from jaxsz.errors import InputError
from tests.corpus_files import edf, nedc_csv, says, spans, write

SEIZURE = nedc_csv(("TERM", 10, 80, "fnsz"))


def annotated(path, duration_s=100):
    write(path.with_suffix(".csv"), SEIZURE)
    return edf(path, duration_s)


def test_nothing_is_lost_silently(tmp_path, capsys):
    write(tmp_path / "a_s001_t000.csv", nedc_csv(("TERM", 10, 80, "fnsz"), duration_s=50))
    edf(tmp_path / "a_s001_t000.edf", 50)
    edf(tmp_path / "b_s001_t000.edf")
    write(annotated(tmp_path / "c_s001_t000.edf"), "not EDF")
    annotated(tmp_path / "d_s001_t000.edf").unlink()
    annotated(tmp_path / "e_s001_t000.edf").unlink()
    (tmp_path / "e_s001_t000.edf").symlink_to("not fetched")
    edf(tmp_path / "stray.edf")
    write(tmp_path / "._a_s001_t000.edf", "litter")

    corpus = open_corpus(tmp_path)
    assert [spans(recording) for recording in corpus] == [[(10, 50, "fnsz")]]
    lost = [(skipped.name[0], skipped.seizures) for skipped in corpus.skipped]
    assert lost == [("b", 0), ("c", 1), ("d", 1), ("e", 1), ("s", 0)]
    assert says(corpus.warnings, "runs past the end")
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert "skipped: 5, seizures in them: 3, warnings: 1" in err


@pytest.mark.parametrize("duration_s", [90, 3600])
def test_an_annotation_of_another_length_skips_its_recording(tmp_path, duration_s):
    annotated(tmp_path / "a_s001_t000.edf", duration_s)
    annotated(tmp_path / "b_s001_t000.edf", 101)
    (skipped,) = open_corpus(tmp_path).skipped
    assert f"lasts {duration_s} s, but its annotation says 100 s" in skipped.reason
    assert skipped.seizures == 1


def test_folders_that_are_no_corpus(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        open_corpus(tmp_path / "absent")
    with pytest.raises(InputError, match="holds no EEG"):
        open_corpus(tmp_path)
    with pytest.raises(InputError, match="is a file"):
        open_corpus(edf(tmp_path / "a_s001_t000.edf"))
    with pytest.raises(InputError, match=r"No recording .* has no annotation file"):
        open_corpus(tmp_path)
    edf(tmp_path / "chb01/chb01_01.edf")
    with pytest.raises(InputError, match=r"several corpora: tusz .* and chbmit"):
        open_corpus(tmp_path)


def test_the_synthetic_mark_holds_for_folders_above_and_below(tmp_path):
    annotated(tmp_path / "made/edf/a_s001_t000.edf")
    assert not open_corpus(tmp_path).synthetic
    write(tmp_path / "made/jaxsz-synthetic.json", "{}")
    assert all(open_corpus(tmp_path / below).synthetic for below in ["", "made", "made/edf"])


def test_links_are_followed_once(tmp_path):
    annotated(tmp_path / "store/a_s001_t000.edf")
    (tmp_path / "view").mkdir()
    (tmp_path / "view/train").symlink_to(tmp_path / "store")
    (tmp_path / "store/loop").symlink_to(tmp_path / "view")
    corpus = open_corpus(tmp_path / "view")
    assert [(r.name, r.split) for r in corpus] == [("train/a_s001_t000.edf", "train")]


def test_find_signal_files(tmp_path):
    names = ["a/b/one.EDF", "two.bdf", "named.rec", "._two.bdf", ".trash/x.edf", "c/notes.txt"]
    one, two, named, *_ = (write(tmp_path / name, "") for name in names)
    assert find_signal_files([tmp_path, two, str(named)]) == [one, two, named]
    with pytest.raises(InputError, match="holds no EEG"):
        find_signal_files([tmp_path / "c"])
    with pytest.raises(InputError, match="does not exist"):
        find_signal_files([tmp_path / "absent.edf"])


def test_reading_a_corpus_needs_no_jax():
    code = "import sys, jaxsz.corpora.summary; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
