"""EDF and BDF. Only the header's fields that the samples depend on need be right."""

import math
import re
from bisect import bisect
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegtorch._channels import distinct, is_electrode
from eegtorch._errors import InputError
from eegtorch._tables import decoded_labels
from eegtorch._wording import LOG, listed
from eegtorch.data._io.channel_kinds import EEG, SLOW, kind_by_name
from eegtorch.data._io.options import Reading, volts_per
from eegtorch.data._io.signals import Signals, choose_channels
from eegtorch.data._io.triggers import Trigger
from eegtorch.data._limits import accept_early_end, check_holds, check_size
from eegtorch.data._recording import GAP, Event, marks_flaw

_BLOCK = 256  # bytes of the fixed header, and of each channel's
_UNITS_AT, _RANGES_AT, COUNTS_AT = 96, 104, 216  # times the number of channels
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_SHIFT_JIS_MICROVOLTS = b"\x83\xcaV"
_OTHER_UNITS = ("%", "bpm", "BPM", "g", "mg", "degC", "°C", "mmHg", "Ohm", "kOhm", "uS", "Hz", "s")
_SLOWEST_HZ = 50
_BYTES_AT_A_TIME = 2**22
# Nihon Kohden leaves out the zero bytes between a record's lists of annotations.
_RUN_TOGETHER = re.compile(rb"[+-][\d.]+\x14\x14\+\d+\.\d+(\x15[\d.]+)?\x14[^\0]")
_BEFORE_A_STAMP = re.compile(rb"(?<=\x14)(?=\+\d+\.\d+(?:\x15[\d.]+)?\x14)")
_STAMP_AS_TEXT = re.compile(rb"\+\d+\.\d{6}")  # what other programs make of those when they save
_TIMED_TEXT = re.compile(rb"([+-]\d{1,20}\.?\d{0,30})(?:\x15(\d{1,20}\.?\d{0,30}))?\x14([^\0]*)")


class _Header(NamedTuple):
    labels: list[str]
    units: list[bytes]
    ranges: np.ndarray  # (4, channels): the least and greatest physical, then digital, value
    counts: list[int]  # samples in a record
    start: int  # of the records, in bytes
    n_records: int
    seconds: float  # of a record
    sample_bytes: int
    continuous: bool


def _text(field: bytes) -> str:
    try:
        return field.split(b"\0")[0].decode().strip()
    except UnicodeDecodeError:
        return field.split(b"\0")[0].decode("latin-1").strip()


def _number(field: bytes) -> float:
    """NaN if it is none. Some recorders write their country's decimal comma."""
    try:
        value = float(_text(field).replace(",", "."))
    except ValueError:
        return np.nan
    return value if np.isfinite(value) else np.nan


def channel_fields(path: Path, count: int) -> bytes:
    check_size(str(path), count, 1, 1.0)
    if count < 1:
        raise InputError(f"{path} claims {count} channels; it is damaged.")
    check_holds(path, _BLOCK * (count + 1), f"{count} channels")
    with path.open("rb") as file:
        return file.read(_BLOCK * (count + 1))[_BLOCK:]


def fixed_fields(path: Path) -> bytes:
    check_holds(path, _BLOCK, "a whole header")
    with path.open("rb") as file:
        return file.read(_BLOCK)


def _whole_records(path: Path, start: int, record: int, claimed: float, reading: Reading) -> int:
    """Recorders claim -1 or 0 records while they run."""
    check_holds(path, start + record, "one record")
    count, rest = divmod(path.stat().st_size - start, record)
    if claimed > count:
        problem = f"it holds {count:,} whole records of {claimed:,.0f}"
        accept_early_end(path, problem, claimed == count + 1, reading.truncated)
    elif rest and claimed != count:
        accept_early_end(path, "it ends within a record", True, reading.truncated)
    return count


def _header(path: Path, reading: Reading) -> _Header:
    fixed = fixed_fields(path)
    claimed, seconds, channels = (_number(fixed[k : k + 8]) for k in (236, 244, 252))
    if np.isnan(seconds + channels):
        raise InputError(f"{path} has no EDF or BDF header; it is damaged or misnamed.")
    block = channel_fields(path, count := int(channels))

    def column(offset: int, width: int) -> list[bytes]:
        return [block[offset * count + k * width :][:width].strip() for k in range(count)]

    counts = np.array([_number(field) for field in column(COUNTS_AT, 8)])
    if not ((counts >= 0) & (counts % 1 == 0) & (counts < 1e8)).all() or not counts.any():
        raise InputError(f"{path} claims {counts.min():g} samples in a record; it is damaged.")
    width = 3 if fixed[0] == 0xFF else 2
    start, record = _BLOCK * (count + 1), width * int(counts.sum())
    # A header may be padded; a stated size that the records do not bear out is just wrong.
    if (stated := _number(fixed[184:192])) > start and not (path.stat().st_size - stated) % record:
        start = int(stated)
    return _Header(
        [_text(field) for field in column(0, 16)],
        column(_UNITS_AT, 8),
        np.array([[_number(x) for x in column(_RANGES_AT + 8 * k, 8)] for k in range(4)]),
        counts.astype(int).tolist(),
        start,
        _whole_records(path, start, record, claimed, reading),
        seconds,
        width,
        fixed[195:197] != b"+D",
    )


class _Records:
    """The data records, read a few at a time so that none of the file stays in memory."""

    def __init__(self, path: Path, header: _Header) -> None:
        self.path, self.header = path, header
        self.pauses: list[int] = []  # the records that follow one, once the annotations are read
        self._edges = (header.sample_bytes * np.cumsum([0, *header.counts])).tolist()

    def _blocks(self, first: int, last: int) -> Iterator[np.ndarray]:
        """(records, bytes). Each overwrites the one before."""
        size = self._edges[-1]
        step = max(_BYTES_AT_A_TIME // size, 1)
        room = np.empty((min(step, last - first), size), np.uint8)
        with self.path.open("rb") as file:
            file.seek(self.header.start + first * size)
            for k in range(first, last, step):
                block = room[: last - k]
                if file.readinto(block.data) != block.nbytes:
                    raise InputError(f"{self.path} was cut short while it was being read.")
                yield block

    def _part_of(self, block: np.ndarray, row: int) -> np.ndarray:
        return block[:, self._edges[row] : self._edges[row + 1]]

    def bytes_of(self, row: int) -> np.ndarray:
        """(records, bytes)"""
        blocks = self._blocks(0, self.header.n_records)
        return np.concatenate([self._part_of(block, row).copy() for block in blocks])

    def _numbers(self, raw: np.ndarray) -> np.ndarray:
        """(records, bytes) as (records, samples)."""
        if self.header.sample_bytes == 2:
            return raw.view("<i2")
        padded = np.zeros((len(raw), raw.shape[1] // 3, 4), np.uint8)
        padded[..., 1:] = raw.reshape(*padded.shape[:2], 3)
        return padded.view("<i4")[..., 0] >> 8

    def digital(self, row: int) -> np.ndarray:
        return self._numbers(self.bytes_of(row)).ravel()

    def physical(self, row: int, digital: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        low, high, least, most = self.header.ranges[:, row].tolist()
        if math.isnan(low + high + least + most):
            raise InputError(f"{self.path} gives no range of values for {self.header.labels[row]}.")
        gain = ((high - low) or 1.0) / ((most - least) or 1.0)
        values = np.multiply(digital, gain, out=out)
        values += low - least * gain
        return values

    def samples(self, rows: list[int], count: int, start: int, stop: int) -> np.ndarray:
        """At ``count`` samples a record, which may not be each channel's own rate."""
        first, last, done = start // count, -(-stop // count), 0
        data = np.empty((len(rows), last - first, count))
        for block in self._blocks(first, last):
            for channel_data, row in zip(data[:, done : done + len(block)], rows, strict=True):
                if self.header.counts[row] == count:
                    self.physical(row, self._numbers(self._part_of(block, row)), channel_data)
            done += len(block)
        for channel_data, row in zip(data, rows, strict=True):
            if self.header.counts[row] != count:
                channel_data[:] = self._resampled(row, count).reshape(-1, count)[first:last]
        whole_records = data.reshape(len(rows), (last - first) * count)
        return whole_records[:, start - first * count : stop - first * count]

    def _resampled(self, row: int, count: int) -> np.ndarray:
        from scipy import signal

        records = self.physical(row, self.digital(row)).reshape(self.header.n_records, -1)
        parts = np.split(records, self.pauses)
        return np.concatenate([signal.resample(x.ravel(), count * len(x)) for x in parts])

    def trigger(self, row: int) -> Trigger:
        """Codes are the physical values if those are whole, as far as the resolution can tell."""
        header, codes = self.header, self.digital(row)
        if not (header.sample_bytes == 3 and header.labels[row] == "Status"):
            levels, number = np.unique(codes, return_inverse=True)
            values = self.physical(row, levels)
            step = abs(np.diff(self.physical(row, np.arange(2))))
            rounded = values.round()
            if (abs(values - rounded) <= step).all() and len(set(rounded)) == len(levels):
                codes = rounded[number]
            elif 0 not in levels:
                codes = values[number]
        return Trigger(header.labels[row], codes, header.counts[row] / header.seconds)


def _record_starts(notes: list[list[tuple[bytes, ...]]], header: _Header, path: Path) -> np.ndarray:
    """By the records' own stamps, unless a continuous file's make no sense."""
    stamps = np.array(
        [
            float(record_notes[0][0])
            if record_notes and record_notes[0][2][:1] == b"\x14"
            else np.nan
            for record_notes in notes
        ]
    )
    regular = np.nan_to_num(stamps[0]) + header.seconds * np.arange(len(stamps))
    late = np.diff(stamps - regular)
    is_in_order = (late > -header.seconds / 2).all()
    has_few_pauses = (late > header.seconds / 2).sum() <= max(len(stamps) / 10, 1)
    if not header.continuous and not is_in_order:
        raise InputError(f"{path} is EDF+D, but its records are not stamped in the order of time.")
    if header.continuous and not (
        is_in_order and has_few_pauses and late.max(initial=0) > header.seconds / 2
    ):
        return regular
    return stamps


class _Clock(NamedTuple):
    """Where each stretch between pauses starts: in the signal's seconds, and on the clock."""

    offsets: list[float]
    starts: list[float]

    def in_signal(self, time: float) -> tuple[float, bool]:
        """The seconds of signal before a time on the clock, and whether it lies in a pause."""
        part = max(bisect(self.starts, time) - 1, 0)
        at = self.offsets[part] + time - self.starts[part]
        end = self.offsets[part + 1] if part + 1 < len(self.offsets) else math.inf
        return min(at, end), at >= end


def _timed_texts(record: bytes) -> list[tuple[bytes, ...]]:
    """The onset, duration and texts of each list of annotations."""
    is_joined = _RUN_TOGETHER.match(record)
    return _TIMED_TEXT.findall(_BEFORE_A_STAMP.sub(b"\0", record) if is_joined else record)


def _annotations(records: _Records, reading: Reading) -> list[Event]:
    """The pauses between records, and the annotations moved from the clock to sample time."""
    header = records.header
    rows = [k for k, label in enumerate(header.labels) if label in _ANNOTATIONS]
    if not rows:
        return []
    texts = np.hstack([records.bytes_of(row) for row in rows])
    notes = [_timed_texts(text.tobytes()) for text in texts]
    starts = _record_starts(notes, header, records.path)
    late = np.diff(starts) - header.seconds > max(header.seconds / max(header.counts) / 2, 1e-4)
    resumed = np.flatnonzero(np.append(True, late))
    records.pauses = resumed[1:].tolist()
    clock = _Clock((resumed * header.seconds).tolist(), starts[resumed].tolist())
    events = [Event(offset, 0.0, GAP) for offset in clock.offsets[1:]]
    annotations = [
        (float(onset), float(duration or 0), name)
        for record_notes in notes
        for onset, duration, names in record_notes
        for name in names.split(b"\x14")
        if name and not _STAMP_AS_TEXT.fullmatch(name)
    ]
    names = decoded_labels([name for *_, name in annotations], reading.encoding, records.path)
    lost, moved, seen = [], [], set()
    for (onset, duration, _), text in zip(annotations, names, strict=True):
        # MNE writes an annotation once for each channel that it is about.
        name, _, channel = text.strip().partition("@@")
        name = name if channel in header.labels else text.strip()
        at, is_in_pause = clock.in_signal(onset)
        recorded = clock.in_signal(onset + duration)[0] - at
        event = Event(at, duration if abs(recorded - duration) < 1e-9 else recorded, name)
        if is_in_pause and not recorded:
            lost.append(name)
        elif event not in seen or channel not in header.labels:
            events.append(event)
            seen.add(event)
            if is_in_pause and not marks_flaw(name):
                moved.append(name)
    for affected, fate in ((lost, "left out"), (moved, "moved to where the signal resumes")):
        if affected:
            LOG.warning(
                "%s: annotations in pauses are %s: %s.", records.path, fate, listed(affected, 5)
            )
    return events


def _stated_kinds(names: list[str], units: list[bytes], rates: np.ndarray) -> list[str | None]:
    """What the unit or the rate says of a channel whose name does not."""
    by_name = [kind_by_name(name) for name in names]
    sure = [r for r, k, n in zip(rates, by_name, names, strict=True) if k == EEG or n[:3] == "EEG"]
    slowest = min(sure, default=min(_SLOWEST_HZ, rates.max()))
    return [
        f"in {_text(unit)}"
        if _text(unit) in _OTHER_UNITS and not is_electrode(name)
        else SLOW
        if not rate or (kind is None and rate < slowest)
        else None
        for name, kind, unit, rate in zip(names, by_name, units, rates, strict=True)
    ]


def open_edf(path: Path, reading: Reading, *, events: bool = True) -> Signals:
    """Without ``events``, only the header is read until the samples are asked for."""
    header = _header(path, reading)
    records = _Records(path, header)
    rows = [k for k, label in enumerate(header.labels) if label not in _ANNOTATIONS]
    if not rows:
        raise InputError(
            f"{path} holds only annotations and no EEG; give the file with the signals."
        )
    names, units = distinct([header.labels[k] for k in rows]), [header.units[k] for k in rows]
    counts = np.array(header.counts)[rows]
    check_size(str(path), len(rows), 1, counts.max() / header.seconds if header.seconds > 0 else 0)
    kinds = _stated_kinds(names, units, counts / header.seconds)
    eeg = choose_channels(names, kinds, reading, str(path)).rows(EEG)
    count = int(counts[eeg].max())
    n_times = count * header.n_records
    check_size(str(path), len(eeg), n_times, count / header.seconds)

    def load(wanted: list[int], span: slice) -> np.ndarray:
        start, stop, _ = span.indices(n_times)
        return records.samples([rows[k] for k in wanted], count, start, stop)

    return Signals(
        names=names,
        sfreq=count / header.seconds,
        n_times=n_times,
        load=load,
        kinds=kinds,
        scales=[1e-6 if u == _SHIFT_JIS_MICROVOLTS else volts_per(_text(u)) for u in units],
        trigger=lambda k: records.trigger(rows[k]),
        on_disk=True,
        events=_annotations(records, reading) if events else [],
    )
