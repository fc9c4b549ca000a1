"""EDF, BDF and GDF. MNE reads the samples; the header is checked first, since MNE believes it."""

import functools
import re
import struct
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError
from eegtorch.data._io.channel_kinds import EEG, EOG
from eegtorch.data._io.from_mne import from_raw
from eegtorch.data._io.options import Reading, volts_per
from eegtorch.data._io.signals import Signals, choose_channels
from eegtorch.data._limits import check_holds, check_size
from eegtorch.data._recording import GAP, Event

_BLOCK = 256  # bytes of the fixed header, and of each channel's
_UNITS_AT, _COUNTS_AT, _GDF_TYPES_AT = 96, 216, 220  # times the number of channels
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_SCALED_BY_MNE = {b"uV": 1e-6, b"\xb5V": 1e-6, b"\x83\xcaV": 1e-6, b"mV": 1e-3}
_OTHER_UNITS = ("%", "bpm", "BPM", "g", "mg", "degC", "°C", "mmHg", "Ohm", "kOhm", "uS", "Hz", "s")
_GDF_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
_TIMED_TEXT = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]+))?\x14([^\0]*)\0")


class _Header(NamedTuple):
    labels: list[str]
    units: list[bytes]
    counts: list[int]  # samples in a record
    n_records: int
    seconds: float  # of a record
    sample_bytes: int
    continuous: bool


def _text(field: bytes) -> str:
    try:
        return field.split(b"\0")[0].decode().strip()
    except UnicodeDecodeError:
        return field.split(b"\0")[0].decode("latin-1").strip()


def _channel_fields(path: Path, count: int) -> bytes:
    check_size(str(path), count, 1, 1.0)
    if count < 1:
        raise InputError(f"{path} claims {count} channels; it is damaged.")
    check_holds(path, _BLOCK * (count + 1), f"{count} channels")
    with path.open("rb") as file:
        return file.read(_BLOCK * (count + 1))[_BLOCK:]


def _fixed_fields(path: Path) -> bytes:
    check_holds(path, _BLOCK, "a whole header")
    with path.open("rb") as file:
        return file.read(_BLOCK)


def _header(path: Path) -> _Header:
    fixed = _fixed_fields(path)
    try:
        n_records, count = int(_text(fixed[236:244])), int(_text(fixed[252:]))
        seconds = float(_text(fixed[244:252]))
    except ValueError:
        raise InputError(f"{path} has no EDF or BDF header; it is damaged or misnamed.") from None
    block = _channel_fields(path, count)

    def column(offset: int, width: int) -> list[bytes]:
        return [block[offset * count + k * width :][:width].strip() for k in range(count)]

    counts = [int(_text(field)) for field in column(_COUNTS_AT, 8)]
    if min(counts) < 0 or not sum(counts):
        raise InputError(f"{path} claims {min(counts)} samples in a record; it is damaged.")
    width = 3 if fixed[0] == 0xFF else 2
    start, record = _BLOCK * (count + 1), width * sum(counts)
    # Recorders write -1 while they run.
    check_holds(path, start + max(n_records, 1) * record, f"{max(n_records, 1):,} records")
    n_records = (path.stat().st_size - start) // record
    labels = [_text(field) for field in column(0, 16)]
    continuous = fixed[195:197] != b"+D"
    return _Header(labels, column(_UNITS_AT, 8), counts, n_records, seconds, width, continuous)


def _discontinuous_events(path: Path, header: _Header) -> list[Event]:
    """EDF+D: the gaps between records, and the annotations moved from clock to sample time."""
    edges = header.sample_bytes * np.cumsum([0, *header.counts])
    shape, offset = (header.n_records, edges[-1]), _BLOCK * (len(header.labels) + 1)
    records = np.memmap(path, np.uint8, "r", offset, shape)
    rows = [k for k, label in enumerate(header.labels) if label in _ANNOTATIONS]
    texts = np.hstack([records[:, edges[k] : edges[k + 1]] for k in rows])
    notes = [_TIMED_TEXT.findall(text.tobytes()) for text in texts]
    starts = np.array([float(own[0][0]) for own in notes])
    late = np.abs(np.diff(starts) - header.seconds) > header.seconds / max(header.counts) / 2
    events = [Event((k + 1) * header.seconds, 0.0, GAP) for k in np.flatnonzero(late).tolist()]
    for onset, duration, names in (note for own in notes for note in own):
        k = max(int(np.searchsorted(starts, float(onset), side="right")) - 1, 0)
        within = float(onset) - float(starts[k])
        if within <= header.seconds:
            at = k * header.seconds + within
            events += [Event(at, float(duration or 0), _text(n)) for n in names.split(b"\x14") if n]
    return events


def _raw(path: Path, header: _Header, exclude: list[str]) -> Any:
    import mne

    kind = "bdf" if header.sample_bytes == 3 else "edf"
    if path.suffix.lower() != f".{kind}":
        raise InputError(f"{path} is a {kind.upper()} file; rename it to end in .{kind}.")
    reader = getattr(mne.io, f"read_raw_{kind}")
    # Latin-1 never fails; the texts are decoded properly afterwards.
    return reader(path, exclude=exclude, encoding="latin1", verbose="error")


def _distinct(labels: list[str]) -> list[str]:
    """Clinical files repeat labels, and some leave them empty."""
    seen: Counter[str] = Counter()
    names = []
    for k, label in enumerate(labels):
        seen[label] += 1
        repeat = f" #{seen[label]}" if seen[label] > 1 else ""
        names.append(label + repeat if label else f"Ch{k + 1}")
    return names


def open_edf(path: Path, reading: Reading, *, events: bool = True) -> Signals:
    """Without ``events``, only the header is read until the samples are asked for."""
    header = _header(path)
    rows = [k for k, label in enumerate(header.labels) if label not in _ANNOTATIONS]
    labels, counts = [header.labels[k] for k in rows], [header.counts[k] for k in rows]
    names, units = _distinct(labels), [header.units[k] for k in rows]
    volts = [_SCALED_BY_MNE.get(unit) or volts_per(_text(unit)) for unit in units]
    kinds = [
        f"in {_text(unit)}" if _text(unit) in _OTHER_UNITS and not is_electrode(name) else None
        for name, unit in zip(names, units, strict=True)
    ]
    choice = choose_channels(names, kinds, reading, str(path))
    top = max(counts[k] for k in choice.rows(EEG))
    sfreq = top / header.seconds if header.seconds > 0 else 0.0
    check_size(str(path), len(choice.rows(EEG)), top * header.n_records, sfreq)
    # MNE would raise the EEG to the rate of the fastest channel, and blur slower triggers.
    exclude = [label for label, count in zip(labels, counts, strict=True) if count > top]
    for k, kind in enumerate(choice.kinds):
        if labels[k] in exclude or (counts[k] < top and kind not in (EEG, EOG)):
            kinds[k] = "at another rate"
    opened = functools.cache(lambda: from_raw(_raw(path, header, exclude), typed=False))
    place = np.cumsum([label not in exclude for label in labels]) - 1
    notes = []
    if events and header.continuous:
        notes = [note._replace(name=_text(note.name.encode("latin-1"))) for note in opened().events]
    elif events:
        notes = _discontinuous_events(path, header)
    return Signals(
        names=names,
        sfreq=sfreq,
        n_times=top * header.n_records,
        load=lambda wanted: opened().load(place[wanted].tolist()),
        kinds=kinds,
        scales=[v and v / _SCALED_BY_MNE.get(u, 1.0) for u, v in zip(units, volts, strict=True)],
        events=notes,
    )


def open_gdf(path: Path, reading: Reading) -> Signals:
    import mne

    fixed = _fixed_fields(path)
    if not fixed.startswith(b"GDF"):
        raise InputError(f"{path} has no GDF header; it is damaged or misnamed.")
    (n_records,), (count,) = (
        struct.unpack_from("<q", fixed, 236),
        struct.unpack_from("<H", fixed, 252),
    )
    block = _channel_fields(path, count)
    counts = struct.unpack_from(f"<{count}I", block, _COUNTS_AT * count)
    types = struct.unpack_from(f"<{count}I", block, _GDF_TYPES_AT * count)
    record = sum(n * _GDF_BYTES.get(kind, 1) for n, kind in zip(counts, types, strict=True))
    check_holds(path, _BLOCK * (count + 1) + n_records * record, f"{n_records:,} records")
    # MNE converts only some spellings of the unit, so the amplitude has the last word.
    return replace(from_raw(mne.io.read_raw_gdf(path, verbose="error"), typed=False), scales=None)
