"""Small recordings in the vendors' formats. A note is (onset_s, duration_s, text).

BrainVision, EEGLAB and FIF come from pybv, eeglabio and MNE. No library writes Nihon Kohden or
Persyst, so those are written here to their layouts.
"""

import struct
from datetime import UTC, datetime

import numpy as np
import scipy.io

from tests.edf_files import ELECTRODES, write_edf

RATE_HZ = 256
START = datetime(2001, 2, 3, 4, 5, 6)
NIHON_STEP_UV = 3200 / 32768
_DEVICE = b"EEG-1100C V01.00"
_NIHON_INPUTS = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ"


def edf(stem, signal, notes=(), labels=ELECTRODES):
    events = [f"+{at}\x15{length}\x14{text}\x14".encode() for at, length, text in notes]
    onsets_s = range(signal.shape[1] // RATE_HZ)
    return write_edf(stem.with_suffix(".edf"), signal, labels, events=events, onsets_s=onsets_s)


def brainvision(stem, signal, notes=(), labels=ELECTRODES, **options):
    import pybv

    events = [
        {
            "onset": round(at * RATE_HZ),
            "duration": max(1, round(length * RATE_HZ)),
            "description": text,
            "type": "Comment",
        }
        for at, length, text in notes
    ]
    pybv.write_brainvision(
        data=signal * 1e-6,
        sfreq=RATE_HZ,
        ch_names=list(labels),
        fname_base=stem.name,
        folder_out=stem.parent,
        events=events,
        resolution=0.125,
        meas_date=START,
        overwrite=True,
        **options,
    )
    return stem.with_suffix(".vhdr")


def eeglab(stem, signal, notes=(), labels=ELECTRODES, **options):
    from eeglabio.raw import export_set

    onsets, lengths, texts = zip(*notes, strict=True) if notes else ((), (), ())
    annotations = [list(texts), np.array(onsets), np.array(lengths)] if notes else None
    path = stem.with_suffix(".set")
    export_set(str(path), signal * 1e-6, RATE_HZ, list(labels), annotations=annotations, **options)
    return path


def rewrite_set(path, compressed=False, **fields):
    variables = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    scipy.io.savemat(path, variables | fields, appendmat=False, do_compression=compressed)
    return path


def eeglab_pair(stem, signal, notes=(), labels=ELECTRODES):
    signal.T.astype("<f4").tofile(stem.with_suffix(".fdt"))
    return rewrite_set(eeglab(stem, signal, notes, labels), data=f"{stem.name}.fdt")


def raw_of(signal, notes=(), labels=ELECTRODES, kinds="eeg"):
    import mne

    info = mne.create_info(list(labels), RATE_HZ, kinds)
    raw = mne.io.RawArray(signal * 1e-6, info, first_samp=RATE_HZ, verbose="error")
    raw.set_meas_date(START.replace(second=START.second - 1, tzinfo=UTC))
    return raw.set_annotations(mne.Annotations(*zip(*notes, strict=True)) if notes else None)


def fif(stem, signal, notes=(), labels=ELECTRODES, ending=".fif", **options):
    path = stem.with_name(stem.name + ending)
    raw_of(signal, notes, labels).save(path, overwrite=True, verbose="error", **options)
    return path


def fif_gz(stem, signal, notes=(), labels=ELECTRODES):
    return fif(stem, signal, notes, labels, ".fif.gz")


def fif_parts(stem, signal, notes=(), labels=ELECTRODES, **options):
    """In about three parts. MNE keeps 1 MiB of each free."""
    return fif(stem, signal, notes, labels, split_size=2**20 + 2**14 + signal.size * 2, **options)


def persyst(stem, signal, notes=(), labels=ELECTRODES, sample_times=("0=14706",)):
    """Without the patient's details, and with a Windows path and the channels out of order."""
    np.round(signal.T * 8).astype("<i2").tofile(stem.with_suffix(".dat"))
    lines = [
        *("[FileInfo]", f"File=D:\\EEG\\{stem.name}.dat", "FileType=Interleaved"),
        *(f"SamplingRate={RATE_HZ}", "HeaderLength=0", "Calibration=0.125"),
        *(f"WaveformCount={len(labels)}", "DataType=0", "", "[ChannelMap]"),
        *sorted(f"{label}-Ref={number}" for number, label in enumerate(labels, 1)),
        *("[Patient]", "TestDate=02/03/2001", "TestTime=04:05:06", "[SampleTimes]", *sample_times),
        *("[Comments]", *(f"{at:.3f},{length:.3f},0,100,{text}" for at, length, text in notes)),
    ]
    stem.with_suffix(".lay").write_bytes("\r\n".join(lines).encode("latin-1"))
    return stem.with_suffix(".lay")


def nihon_kohden(stem, signal, notes=(), labels=ELECTRODES, blocks=1):
    """Notes have whole seconds and no duration. Each data block is a stretch of its own."""
    inputs = _NIHON_INPUTS.split()
    control = 0x400
    data = _placed(0x17FE, {0: _DEVICE, 0x81: _DEVICE, 0x91: struct.pack("<BI", 1, control)})
    data[control + 17] = blocks
    for number, part in enumerate(np.split(signal, blocks, axis=1)):
        struct.pack_into("<I", data, control + 18 + 20 * number, len(data))
        sizes = struct.pack("<HI", 0xC000 | RATE_HZ, part.shape[1] * 10 // RATE_HZ)
        data += _placed(39, {0: b"\x01", 26: sizes, 38: bytes([len(labels)])})
        data += b"".join(bytes([inputs.index(label)]).ljust(10, b"\0") for label in labels)
        with_marks = np.vstack([np.round(part / NIHON_STEP_UV), np.zeros(part.shape[1])])
        data += (with_marks.T + 32768).astype("<u2").tobytes()
    stem.with_suffix(".EEG").write_bytes(data)
    names = "".join(f"{number:04}={name}\n" for number, name in enumerate(inputs))
    stem.with_suffix(".21E").write_text(f"[ELECTRODE]\n{names}")
    start = f"{START:%Y%m%d%H%M%S}".encode()
    stem.with_suffix(".PNT").write_bytes(_placed(128, {0: _DEVICE, 64: start}))
    pointer, count = struct.pack("<BI", 1, control), bytes([len(notes)])
    log = _placed(
        control + 20, {0: _DEVICE, 0x91: pointer, control + 1: _DEVICE, control + 18: count}
    )
    for at, _, text in notes:
        clock = f"00{int(at) // 60:02}{int(at) % 60:02}".encode()
        log += _placed(45, {0: text.encode("latin-1"), 20: clock})
    stem.with_suffix(".log").write_bytes(log)
    return stem.with_suffix(".EEG")


def _placed(size, pieces):
    data = bytearray(size)
    for offset, piece in pieces.items():
        data[offset : offset + len(piece)] = piece
    return data
