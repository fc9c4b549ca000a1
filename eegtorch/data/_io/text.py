"""CSV and text exports: OpenBCI, BrainFlow, Muse, Emotiv, Unicorn, or any table of samples."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError
from eegtorch._wording import LOG
from eegtorch.data._io.arrays import from_array, numbered
from eegtorch.data._io.channel_kinds import CLOCK, EEG, TRIGGER, channel_kinds
from eegtorch.data._io.clock import clock_gaps, clock_rate, counter_gaps, counter_step
from eegtorch.data._io.options import Reading, volts_per
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.text_cells import (
    MISSING,
    UNIX_SECONDS,
    as_numbers,
    as_seconds,
    as_text,
    checked_numbers,
    peek,
    read_cells,
)
from eegtorch.data._io.text_layout import TextLayout, split_line
from eegtorch.data._limits import MAX_CHANNELS, MAX_TEXT_BYTES
from eegtorch.data._recording import GAP, Event

_BRAINFLOW_CHANNELS = {15: 4, 24: 8, 32: 16}  # by the number of columns
_TIME = re.compile(r"time|^(t|sec(ond)?s?|ms)\b", re.IGNORECASE)
_COUNTER = re.compile(r"sample|counter|packet|package|sequence", re.IGNORECASE)
_SLOWEST = 20.0  # Hz


def _names_by_content(frame: pd.DataFrame, layout: TextLayout) -> list[str]:
    """Names for columns without a header: the device's layout, or else what they look like."""
    columns = [as_numbers(frame[k]).to_numpy() for k in frame]
    names, width = [], len(columns)
    for values in columns:
        steps = np.diff(values[np.isfinite(values)])
        rises = len(steps) > 50 and (steps >= 0).all() and np.count_nonzero(steps) > 10
        names.append("Sample Index" if counter_step(values) else "Timestamp" if rises else "")
    count = None
    if layout.is_openbci:
        stated = re.search(r"Number of channels\s*=\s*(\d+)", layout.preamble)
        count = (
            int(stated[1]) if stated else max(n for n in (1, 4, 8, 16) if n + 4 <= width or n == 1)
        )
    elif width in _BRAINFLOW_CHANNELS and UNIX_SECONDS[0] < columns[-2][0] < UNIX_SECONDS[1]:
        count, names[-2:] = _BRAINFLOW_CHANNELS[width], ["Timestamp", "Marker"]
    if count:
        rest = [name or "Other" for name in names[count + 1 :]]
        return ["Sample Index", *(f"EXG Channel {k}" for k in range(count)), *rest][:width]
    for k, values in enumerate(columns):
        names[k] = "Other" if np.isnan(values).all() else names[k]
    fresh = iter(numbered(width))
    return [name or next(fresh) for name in names]


def _sample_rows(
    frame: pd.DataFrame, names: list[str], eeg: list[int], clock: int, path: Path
) -> pd.DataFrame:
    """Without empty rows, remarks and Mind Monitor's notes. A row of totals is refused."""
    blank = frame[eeg].apply(as_numbers).isna().all(axis=1)
    notes = frame[[k for k, name in enumerate(names) if name == "Elements"]].notna().any(axis=1)
    is_numeric = as_numbers(frame[clock][:100]).notna().mean() > 0.5
    untimed = (as_numbers(frame[clock]) if is_numeric else frame[clock]).isna()
    frame = frame[~(blank & (notes | untimed))]
    if is_numeric:
        checked_numbers(frame[clock], names[clock], path)
    return frame


def _timing(
    frame: pd.DataFrame, names: list[str], kinds: list[str], sfreq: float | None, path: Path
) -> tuple[float, list[int]]:
    """The rate, and the samples that follow a gap."""
    clocks = [k for k, kind in enumerate(kinds) if kind == CLOCK]
    found = (as_seconds(frame[k], names[k]) for k in clocks if _TIME.search(names[k]))
    times = next((times for times in found if times is not None), None)
    measured = None if times is None else clock_rate(times)
    if sfreq is None and (measured is None or measured < _SLOWEST):
        why = f"has time stamps at only {measured:g} Hz" if measured else "states no sampling rate"
        raise InputError(f"{path} {why}; if it is raw EEG, give its rate in Hz as read.sfreq.")
    sfreq = sfreq or measured or 0.0
    gaps = set()
    if measured and abs(measured / sfreq - 1) > 0.05:
        LOG.warning("%s is read at %g Hz, but its time stamps run at %g Hz.", path, sfreq, measured)
    elif times is not None:
        gaps.update(clock_gaps(times, sfreq))
    for k in clocks:
        if _COUNTER.search(names[k]):
            gaps.update(counter_gaps(as_numbers(frame[k]).to_numpy()))
    return sfreq, sorted(gaps)


def _text_events(column: pd.Series, sfreq: float) -> list[Event]:
    text = column.fillna("").astype("str").str.strip().to_numpy()
    starts = np.flatnonzero((text != np.append("", text[:-1])) & (text != "") & (text != "0"))
    return [Event(k / sfreq, 0.0, str(text[k])) for k in starts.tolist()]


def _scale(name: str, unit: str) -> float | None:
    stated = re.search(r"[(\[]\s*(\w+)\s*[)\]]$|[\s_](\w?V)$", name)
    return volts_per(stated[1] or stated[2] if stated else unit)


def _channels_in_rows(path: Path, layout: TextLayout, reading: Reading) -> Signals:
    lines = as_text(path.read_bytes(), path).split("\n")[layout.first :]
    rows = [split_line(line, layout.separator) for line in lines if line.strip()]
    named = all(row[0][:1].isalpha() and row[0].lower() not in MISSING for row in rows)
    cells = [pd.Series(row[named:]) for row in rows]
    data = np.array([checked_numbers(row, str(k + 1), path) for k, row in enumerate(cells)])
    signals = from_array(data, Reading(sfreq=layout.sfreq or reading.sfreq), str(path))
    if named:
        signals.names, signals.kinds = [row[0] for row in rows], None
    return signals


def open_text(path: Path, reading: Reading) -> Signals:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the limit for text, {MAX_TEXT_BYTES:,} bytes; split it.")
    layout = peek(path)
    if layout.width > MAX_CHANNELS or (layout.width > 256 and not layout.names):
        return _channels_in_rows(path, layout, reading)
    frame = read_cells(path, layout)
    names = layout.names or _names_by_content(frame, layout)
    names = [name or "Unnamed" for name in names] + ["Unnamed"] * (layout.width - len(names))
    by_name = channel_kinds(names)
    stated: list[str | None] = [
        "text"
        if not is_electrode(name) and as_numbers(frame[k].dropna()[:100]).isna().all()
        else None
        for k, name in enumerate(names)
    ]
    eeg = [k for k, kind in enumerate(by_name) if kind == EEG and not stated[k]]
    if CLOCK in by_name:  # without a clock, an empty row is a missing sample
        frame = _sample_rows(frame, names, eeg, by_name.index(CLOCK), path)
    sfreq, gaps = _timing(frame, names, by_name, layout.sfreq or reading.sfreq, path)
    events = [Event(k / sfreq, 0.0, GAP) for k in gaps]
    for k, kind in enumerate(by_name):
        if kind == TRIGGER and (as_numbers(frame[k]).isna() & frame[k].notna()).any():
            stated[k] = "text"
            events += _text_events(frame[k], sfreq)
    units = [*(layout.units or ()), *[""] * len(names)]
    is_headset = any(name.lower() in ("exg channel 0", "right aux", "raw_tp9") for name in names)
    return Signals(
        names=names,
        sfreq=sfreq,
        n_times=len(frame),
        load=lambda rows: np.array([checked_numbers(frame[k], names[k], path) for k in rows]),
        kinds=stated,
        scales=[_scale(name, unit) for name, unit in zip(names, units, strict=False)],
        usual_scale=1e-6 if is_headset else None,
        events=events,
    )
