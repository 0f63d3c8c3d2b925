import json

import edfio
import pytest

from jaxsz.describe import main
from jaxsz.signals.montage import MONTAGES
from tests.corpus_files import edf, nedc_csv, says, write


@pytest.fixture
def root(tmp_path):
    """Two TUSZ recordings, of which one lacks FZ and PZ, and a third without annotations."""
    everything = MONTAGES["referential19"]
    no_midline = [name for name in everything if name not in ("FZ", "PZ")]
    for name, electrodes, kind in [("train/a", everything, "fnsz"), ("dev/b", no_midline, "absz")]:
        labels = [f"EEG {electrode}-REF" for electrode in electrodes]
        path = edf(tmp_path / f"{name}_s001_t000.edf", 18, labels=labels, rate_hz=250)
        write(path.with_suffix(".csv"), nedc_csv(("F7-T3", 2, 9.5, kind), duration_s=18))
    edf(tmp_path / "dev/c_s001_t000.edf")
    return tmp_path


def described(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_corpus(root, capsys):
    summary = described(capsys, root)
    keys = ["kind", "patients", "recordings", "hours", "seizures", "seizure_s", "rates_hz"]
    assert [summary[key] for key in keys] == ["tusz", 2, 2, 0.01, 2, 15, {"250": 2}]
    assert summary["types"]["absz"] == {"patients": 1, "seizures": 1, "seizure_s": 7.5}
    assert list(summary["parts"]) == ["train", "dev"]
    assert [skipped["name"] for skipped in summary["skipped"]] == ["dev/c_s001_t000.edf"]
    assert summary["montages"]["tcp20"]["recordings"] == 2
    assert summary["montages"]["banana18"] == {
        "recordings": 1,
        "recordings_lost": 1,
        "seizures_lost": 1,
        "leads_in_all": list(MONTAGES["banana18"][:16]),
    }


def test_a_montage_skips_what_cannot_supply_it(root, capsys):
    summary = described(capsys, root, "--montage", "banana18")
    assert (summary["recordings"], summary["seizures_lost"]) == (1, 1)
    assert "cannot supply FZ-CZ, CZ-PZ" in summary["skipped"][1]["reason"]


def test_samples_are_read_on_request_and_for_one_file(root, capsys):
    path = root / "train/a_s001_t000.edf"
    data = path.read_bytes()
    path.write_bytes(data[: 256 * 20] + bytes(len(data) - 256 * 20))
    assert described(capsys, root)["warnings"] == []
    assert says(described(capsys, root, "--samples")["warnings"], "a_s001_t000.edf", "lat")
    summary = described(capsys, path)
    assert says(summary["warnings"], "a_s001_t000.edf", "lat")
    assert (summary["seizures"], len(summary["file"]["channels"])) == (1, 19)


def test_the_text_says_what_is_synthetic_skipped_or_unknown(root, capsys):
    write(root / "jaxsz-synthetic.json", "{}")
    assert main([str(root)]) == 0
    text = capsys.readouterr().out
    assert "SYNTHETIC" in text
    assert "dev/c_s001_t000.edf has no annotation file" in text
    assert main([str(edf(root / "x/a.edf", 5, rate_hz=100, notes=[(1, None, "a\x1b[2Jb")]))]) == 0
    text = capsys.readouterr().out
    assert "Seizures    unknown" in text
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "does not exist"),
        (["", "--montage", "banana"], "Did you mean 'banana18'"),
        (["", "--montage", "tcp22"], "No recording can be used"),
        (["", "--table", "absent.csv"], "Cannot read absent.csv"),
    ],
)
def test_mistakes_give_status_2(root, capsys, arguments, message):
    assert main([str(root / arguments[0]), *arguments[1:]]) == 2
    assert message in capsys.readouterr().err


def test_real_clinical_files(shared, capsys):
    for name in ["duplicate_channel_labels", "test_subsecond", "test_uneven_samp", "test_utf8"]:
        path = shared / f"data/edf/{name}.edf"
        summary, expected = described(capsys, path), edfio.read_edf(path)
        assert summary["duration_s"] == expected.duration
        assert tuple(channel["label"] for channel in summary["file"]["channels"]) == expected.labels
