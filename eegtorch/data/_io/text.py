"""CSV and text exports: OpenBCI, BrainFlow, Muse, Emotiv, Unicorn, or any table of samples."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError
from eegtorch._tables import unicode_encoding, warn_of_code_page
from eegtorch._wording import LOG
from eegtorch.data._io.arrays import from_array
from eegtorch.data._io.channel_kinds import (
    CLOCK,
    CONSTANT,
    EEG,
    channel_kinds,
    kinds_by_content,
    series_of,
)
from eegtorch.data._io.clock import clock_gaps, clock_rate, counter_gaps, restarts
from eegtorch.data._io.headerless import guessed_names
from eegtorch.data._io.options import Reading, volts_per
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.text_cells import (
    MISSING,
    as_numbers,
    as_seconds,
    as_text,
    checked_numbers,
    peek,
    read_cells,
)
from eegtorch.data._io.text_layout import RATE_KEY, TextLayout, split_line
from eegtorch.data._io.triggers import Trigger, code_name
from eegtorch.data._limits import MAX_CHANNELS, MAX_TEXT_BYTES
from eegtorch.data._recording import EPOCH_EDGE, GAP, Event

_TIME = re.compile(r"time|^(t|sec(ond)?s?|ms)\b", re.IGNORECASE)
_COUNTER = re.compile(r"sample|counter|packet|package|sequence", re.IGNORECASE)
_SLOWEST = 20.0  # Hz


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


def _epoch_starts(frame: pd.DataFrame, names: list[str], times: np.ndarray | None) -> list[int]:
    """Where the time starts again or, without one, where the epoch's number changes."""
    if times is not None:
        return restarts(times)
    numbers = [frame[k] for k, name in enumerate(names) if name.lower() == "epoch"]
    starts = np.flatnonzero(numbers[0].ne(numbers[0].shift()))[1:].tolist() if numbers else []
    return starts if len(starts) < len(frame) / 8 else []


def _timing(
    frame: pd.DataFrame, names: list[str], kinds: list[str], reading: Reading, path: Path
) -> tuple[float, list[Event]]:
    """The rate, and the gaps and edges of epochs."""
    clocks = [k for k, kind in enumerate(kinds) if kind == CLOCK]
    clock_times = (
        as_seconds(frame[k], names[k], reading.sfreq) for k in clocks if _TIME.search(names[k])
    )
    times = next((times for times in clock_times if times is not None), None)
    edges, sfreq = _epoch_starts(frame, names, times), reading.sfreq
    if edges and times is not None:
        times = times[: edges[0]]
    measured = None if times is None else clock_rate(times)
    if sfreq is None and (measured is None or measured < _SLOWEST):
        why = f"has time stamps at only {measured:g} Hz" if measured else "states no sampling rate"
        raise InputError(f"{path} {why}; if it is raw EEG, give its rate in Hz as read.sfreq.")
    if sfreq is None:
        LOG.info(
            "%s is read at %g Hz, by its time stamps; read.sfreq changes this.", path, measured
        )
    sfreq = sfreq or measured or 0.0
    gaps = set()
    if measured and abs(measured / sfreq - 1) > 0.05:
        LOG.warning("%s is read at %g Hz, but its time stamps run at %g Hz.", path, sfreq, measured)
    elif times is not None:
        gaps.update(clock_gaps(times, sfreq, reading.shortest_gap))
    for k in clocks:
        if _COUNTER.search(names[k]):
            gaps.update(counter_gaps(as_numbers(frame[k]).to_numpy()))
    marks = dict.fromkeys(gaps, GAP) | dict.fromkeys(edges, EPOCH_EDGE)
    events = [Event(k / sfreq, 0.0, mark) for k, mark in marks.items()]
    return sfreq, events + (_conditions(frame, names, edges, sfreq) if edges else [])


def _conditions(
    frame: pd.DataFrame, names: list[str], edges: list[int], sfreq: float
) -> list[Event]:
    """Each epoch's event at its time 0, in the layout of MNE's data frames."""
    if "condition" not in names:
        return []
    times = (
        as_numbers(frame[names.index("time")]).to_numpy()[: edges[0]] if "time" in names else [0]
    )
    zero, column = int(np.nanargmin(np.abs(times))), frame[names.index("condition")]
    return [Event((k + zero) / sfreq, 0.0, code_name(column.iloc[k])) for k in [0, *edges]]


def _codes(column: pd.Series) -> np.ndarray:
    """Numbers, unless some cells are words."""
    numbers = as_numbers(column)
    if pd.api.types.is_numeric_dtype(column):
        return numbers.to_numpy()
    text = column.fillna("").astype("str").str.strip()
    is_word = numbers.isna() & ~text.str.lower().isin(MISSING)
    return text.to_numpy(object) if is_word.any() else numbers.to_numpy()


def _scale(name: str, unit: str) -> float | None:
    stated = re.search(r"[(\[]\s*(\w+)\s*[)\]]$|[\s_](\w?V)$", name)
    return volts_per(stated[1] or stated[2] if stated else unit)


def _channels_in_rows(path: Path, layout: TextLayout, reading: Reading) -> Signals:
    lines = as_text(path.read_bytes(), path, reading.encoding).split("\n")[layout.first :]
    rows = [split_line(line, layout.separator) for line in lines if line.strip()]
    named = all(row[0][:1].isalpha() and row[0].lower() not in MISSING for row in rows)
    cells = [pd.Series(row[named:]) for row in rows]
    data = np.array([checked_numbers(row, str(k + 1), path) for k, row in enumerate(cells)])
    signals = from_array(data, Reading(sfreq=reading.sfreq), str(path))
    if named:
        signals.names, signals.kinds = [row[0] for row in rows], None
    return signals


def _stated_kinds(
    frame: pd.DataFrame, names: list[str], by_name: list[str], is_settled: bool
) -> list[str | None]:
    """What the cells say of the columns that would be EEG for want of a telling name."""
    unknown = [k for k, kind in enumerate(by_name) if kind == EEG and not is_electrode(names[k])]
    stated: list[str | None] = [None] * len(names)
    for k in unknown:
        stated[k] = "text" if as_numbers(frame[k].dropna()[:100]).isna().all() else None
    eeg = [k for k, kind in enumerate(by_name) if kind == EEG and not stated[k]]
    if is_settled or not unknown:
        return stated
    kinds = kinds_by_content([as_numbers(frame[k]).to_numpy() for k in eeg])
    for k, kind in zip(eeg, kinds, strict=True):
        is_dead_electrode = kind == CONSTANT and series_of(names[k]) is not None
        if k in unknown and not is_dead_electrode:
            stated[k] = kind
    return stated


def _rate_column(frame: pd.DataFrame, layout: TextLayout) -> float | None:
    """Some exports repeat the rate in every row, or give it in the first."""
    for k, name in enumerate(layout.names or ()):
        if RATE_KEY.fullmatch(name) and len(rates := as_numbers(frame[k]).dropna().unique()) == 1:
            return float(rates[0])
    return None


def _with_rate(reading: Reading, stated: float | None, path: Path) -> Reading:
    if stated and reading.sfreq and abs(reading.sfreq / stated - 1) > 1e-3:
        LOG.warning("%s is read at the %g Hz that it states, and not at read.sfreq.", path, stated)
    return replace(reading, sfreq=stated or reading.sfreq)


def open_text(path: Path, reading: Reading) -> Signals:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the limit for text, {MAX_TEXT_BYTES:,} bytes; split it.")
    layout = peek(path, reading.encoding)
    if layout.width > MAX_CHANNELS or (layout.width > 256 and not layout.names):
        return _channels_in_rows(path, layout, _with_rate(reading, layout.sfreq, path))
    frame = read_cells(path, layout, reading.encoding)
    reading = _with_rate(reading, layout.sfreq or _rate_column(frame, layout), path)
    if layout.unused_header and not reading.ch_names:
        LOG.warning(
            "%s: %r does not fit its %d columns and is not used; read.ch_names can name them.",
            *(path, layout.unused_header[:100], layout.width),
        )
    names = layout.names or guessed_names(frame, layout, path, len(reading.ch_names or ()))
    names = [name or "Unnamed" for name in names] + ["Unnamed"] * (layout.width - len(names))
    by_name = channel_kinds(names)
    is_headset = any(name.lower() in ("exg channel 0", "right aux", "raw_tp9") for name in names)
    is_named = len(reading.ch_names or ()) == by_name.count(EEG)
    stated = _stated_kinds(frame, names, by_name, is_headset or is_named or not layout.names)
    eeg = [k for k, kind in enumerate(by_name) if kind == EEG and not stated[k]]
    if CLOCK in by_name:  # without a clock, an empty row is a missing sample
        frame = _sample_rows(frame, names, eeg, by_name.index(CLOCK), path)
    sfreq, events = _timing(frame, names, by_name, reading, path)

    def trigger(k: int) -> Trigger:
        codes = _codes(frame[k])
        if (
            codes.dtype == object
            and not reading.encoding
            and not unicode_encoding(path.read_bytes())
        ):
            warn_of_code_page(path, codes)
        return Trigger(names[k], codes, sfreq)

    def load(rows: list[int], span: slice) -> np.ndarray:
        return np.array([checked_numbers(frame[k], names[k], path)[span] for k in rows])

    units = [*(layout.units or ()), *[""] * len(names)]
    return Signals(
        names=names,
        sfreq=sfreq,
        n_times=len(frame),
        load=load,
        kinds=stated,
        scales=[_scale(name, unit) for name, unit in zip(names, units, strict=False)],
        usual_scale=1e-6 if is_headset else None,
        trigger=trigger,
        events=events,
    )
