"""The cells of a text export, as numbers and as times."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from eegtorch._errors import InputError
from eegtorch._tables import decoded, encoding_of
from eegtorch._wording import LOG
from eegtorch.data._io.clock import counter_step, restarts, rough_period, within_packets
from eegtorch.data._io.text_layout import COMMENT, TextLayout, find_layout, split_line

_HEAD_BYTES, _HEAD_LINES = 2**18, 200
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
UNIX_SECONDS = (9e8, 5e9)
_TICKS = (*(10.0**-k for k in range(10)), 2.0**-15)  # seconds; the last is a watch crystal's


def as_text(content: bytes, path: Path, encoding: str | None) -> str:
    return decoded(content, encoding_of(content, encoding), path)


def peek(path: Path, encoding: str | None = None) -> TextLayout:
    """The layout, from the start of the file alone."""
    with path.open("rb") as file:
        lines = as_text(file.read(_HEAD_BYTES), path, encoding).split("\n", _HEAD_LINES)
    return find_layout(lines[:-1] or lines, path)


def read_cells(path: Path, layout: TextLayout, encoding: str | None) -> pd.DataFrame:
    """The cells below the header, indexed by their line."""
    body = as_text(path.read_bytes(), path, encoding).split("\n", layout.first)[-1]
    ends_mid_line = not body.endswith("\n")
    body = body.rstrip(" \t\n")
    head, _, last = body.rpartition("\n")
    if head and ends_mid_line:
        before = head[-2 * len(last) - 4000 :].rpartition("\n")[2].rstrip()
        if len(split_line(last, layout.separator)) < len(split_line(before, layout.separator)):
            LOG.warning("%s is truncated within its last line, which is left out.", path)
            body = head
    # A lone quotation mark in a marker's text must not make one cell of the samples after it.
    has_lone_quotes = '"' in body and any(line.count('"') % 2 for line in body.split("\n"))
    has_decimal_commas = layout.separator != "," and "," in body[:_HEAD_BYTES]
    frame = pd.read_csv(
        io.BytesIO(body.encode()),
        sep=layout.separator or r"\s+",
        names=range(layout.width + 1),  # a spare column for separators at the ends of lines
        index_col=False,
        decimal="," if has_decimal_commas else ".",
        quoting=csv.QUOTE_NONE if has_lone_quotes else csv.QUOTE_MINIMAL,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )
    frame.index += layout.first + 1
    extra = frame[layout.width].dropna()
    if len(extra := extra[extra.astype("str").str.strip() != ""]):
        raise InputError(
            f"{path}, line {extra.index[0]} has more cells than the others; correct it."
        )
    lines = body.split("\n")
    if len(lines) == len(frame):
        frame = frame[[bool(line.strip(" ")) and not COMMENT.match(line) for line in lines]]
    return (
        frame.loc[frame.first_valid_index() : frame.last_valid_index()]
        .dropna(axis=1, how="all")
        .reindex(columns=range(layout.width))
    )


def as_numbers(column: pd.Series) -> pd.Series:
    """NaN where a cell is no number. The last of a cell's points and commas is its decimal mark."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = (
        column.astype("str")
        .str.replace("\u2212", "-")
        .str.replace(r"[\s'\u2019\xa0\u202f]", "", regex=True)
    )
    text = text.str.replace(r"[.,](?=.*[.,])", "", regex=True)
    if text.str.contains(".", regex=False).any():
        text = text.str.replace(r",(?=\d{3}$)", "", regex=True)
    return pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)


def checked_numbers(column: pd.Series, name: str, path: Path) -> np.ndarray:
    numbers = as_numbers(column)
    odd = column[numbers.isna()].dropna()
    odd = odd[~odd.astype("str").str.strip().str.lower().isin(MISSING)]
    if len(odd):
        raise InputError(
            f"{path}, line {odd.index[0]}: {odd.iloc[0]!r} in the column {name} is not a number; "
            "correct or remove that line."
        )
    return numbers.to_numpy()


def as_seconds(column: pd.Series, name: str, sfreq: float | None) -> np.ndarray | None:
    """A column of times in seconds; None if it does not tell the time.

    A known rate tells the unit of stamps that have none, such as a device's ticks.
    """
    times = as_numbers(column).to_numpy()
    if np.isnan(times).all() and column.notna().all():
        text = column.astype("str").str.strip().str.replace(",", ".")
        parts = text.str.extract(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)").astype(float).to_numpy()
        times = within_packets(np.unwrap(parts @ [3600.0, 60.0, 1.0], period=86400))
        return (
            times
            if np.isfinite(times).all() and len(times) > 2 and rough_period(times) > 0
            else None
        )
    timed_rows = np.flatnonzero(np.isfinite(times))
    if len(timed_rows) < max(3, len(times) / 2):
        return None
    times = within_packets(np.interp(np.arange(len(times)), timed_rows, times[timed_rows]))
    first_epoch = times[: min(restarts(times), default=len(times))]
    if (period := rough_period(first_epoch)) <= 0:
        return None
    if stated := re.search(r"(?<![a-z])(ms|[uµμ]s|s)(ec\w*)?(?![a-z])", name.lower()):
        return (times - times[0]) * {"s": 1.0, "ms": 1e-3}.get(stated[1], 1e-6)
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if UNIX_SECONDS[0] < times[0] * unit < UNIX_SECONDS[1] and period * unit < 2:
            return (times - times[0]) * unit
    if counter_step(times) == 1:
        return None  # samples, or milliseconds at 1000 Hz: there is no telling
    for unit in _TICKS if sfreq else ():
        if abs(period * unit * (sfreq or 0) - 1) < 0.05:
            return (times - times[0]) * unit
    if not sfreq and 20 < period < 400:
        return None  # milliseconds at a rate too low for EEG, or finer ticks
    return (times - times[0]) * (1.0 if period < 0.4 else 1e-3 if period < 400 else 1e-6)
