"""Small signal files for tests, written byte by byte so that any field can be made faulty."""

from pathlib import Path

import numpy as np

from jaxsz.signals.montage import MONTAGES

ELECTRODES = MONTAGES["referential19"]
STEP_UV = 0.125
"""One digital step. Multiples of it are stored exactly."""

_FIXED = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header_bytes": 8,
    "reserved": 44,
    "records": 8,
    "record_s": 8,
    "signals": 4,
}
_PER_SIGNAL = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefilter": 80,
    "samples": 8,
    "spare": 32,
}
_ANNOTATION_SAMPLES = 60


def noise(channels, samples, seed=0):
    """Microvolts of a plausible size that a file stores exactly."""
    values = np.random.default_rng(seed).normal(scale=30, size=(channels, samples))
    return np.round(values / STEP_UV) * STEP_UV


def write_edf(
    path,
    signal,
    labels=ELECTRODES,
    seconds=None,
    *,
    rate_hz=256,
    record_length_s=1,
    bdf=False,
    onsets_s=None,
    events=(),
    padding=b" ",
    **fields,
):
    """Writes rows of µV, which may differ in length and then need `seconds`.

    `onsets_s`, the start of each record, or `events`, raw entries for the first record, make it
    EDF+. `fields` replace header fields: one value for all channels, or a list with one for each.
    """
    records = round((seconds or len(signal[0]) / rate_hz) / record_length_s)
    width = 3 if bdf else 2
    tables = [_stored(np.asarray(row), width).reshape(records, -1) for row in signal]
    top = 2 ** (8 * width - 1)
    columns = {
        "label": list(labels),
        "unit": "uV",
        "physical_min": -top // 8,
        "physical_max": top // 8 - 1,
        "digital_min": -top,
        "digital_max": top - 8,
        "samples": [table.shape[1] // width for table in tables],
    } | fields
    columns = {name: columns.get(name, "") for name in _PER_SIGNAL}
    columns = {k: list(v) if isinstance(v, list) else [v] * len(tables) for k, v in columns.items()}
    kind = "BDF" if bdf else "EDF"
    is_plus = onsets_s is not None or bool(events)
    if is_plus:
        onsets_s = np.arange(records) * record_length_s if onsets_s is None else onsets_s
        tables.append(_annotations(onsets_s, events, width))
        clock = (f"{kind} Annotations", "", "", -1, 1, -top, top - 1, "", _ANNOTATION_SAMPLES, "")
        for column, value in zip(columns.values(), clock, strict=True):
            column.append(value)
    fixed = {
        "version": b"\xffBIOSEMI" if bdf else 0,
        "patient": "X X X X",
        "recording": "Startdate X X X X",
        "date": "03.02.01",
        "time": "04.05.06",
        "header_bytes": 256 * (len(tables) + 1),
        "reserved": f"{kind}+C" if is_plus else "",
        "records": records,
        "record_s": record_length_s,
        "signals": len(tables),
    } | fields
    header = [_field(fixed[name], size, padding) for name, size in _FIXED.items()]
    header += [
        _field(v, size, padding) for name, size in _PER_SIGNAL.items() for v in columns[name]
    ]
    Path(path).write_bytes(b"".join(header) + np.hstack(tables).tobytes())
    return Path(path)


def write_block(path, digital, labels, rate_hz=256, **fields):
    """Writes an EPILEPSIAE block and returns its `.data` file. A field of None is left out."""
    head = {
        "start_ts": "2011-04-05 21:14:09.250",
        "num_samples": digital.shape[1],
        "sample_freq": rate_hz,
        "conversion_factor": "0.165000",
        "num_channels": len(labels),
        "elec_names": f"[{','.join(labels)}]",
        "duration_in_sec": digital.shape[1] // rate_hz,
        "sample_bytes": 2,
    } | fields
    lines = [f"{key}={value}\n" for key, value in head.items() if value is not None]
    path.with_suffix(".head").write_text("".join(lines))
    path.with_suffix(".data").write_bytes(digital.T.astype("<i2").tobytes())
    return path.with_suffix(".data")


def _stored(microvolts, width):
    digital = np.round(microvolts / STEP_UV).astype("<i4")
    return digital.view(np.uint8).reshape(-1, 4)[:, :width]


def _annotations(onsets_s, events, width):
    entries = [f"{onset_s:+.10g}\x14\x14\0".encode() for onset_s in onsets_s]
    entries[0] += b"".join(event + b"\0" for event in events)
    data = b"".join(entry.ljust(_ANNOTATION_SAMPLES * width, b"\0") for entry in entries)
    return np.frombuffer(data, np.uint8).reshape(len(entries), -1)


def _field(value, size, padding):
    data = value if isinstance(value, bytes) else str(value).encode()
    assert len(data) <= size, value
    return data.ljust(size, padding)
