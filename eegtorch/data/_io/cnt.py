"""The two unrelated formats that end in .cnt: Neuroscan's and ANT Neuro's."""

import re
import struct
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch._channels import distinct
from eegtorch._checks import check_choice
from eegtorch._errors import InputError, import_extra
from eegtorch._wording import LOG
from eegtorch.data._io.from_mne import from_raw
from eegtorch.data._io.options import volts_per
from eegtorch.data._io.signals import Signals
from eegtorch.data._limits import check_holds
from eegtorch.data._recording import GAP, Event

_HEADER_BYTES, _LENGTH_AT = 900, 864
_LARGEST_COUNTABLE = 2e9  # bytes; beyond, the position of the event table overflows
_GLANCE, _CLEARLY = 5000, 1.5
_SEGMENTS = re.compile(r"NumberSegments=\s*(\d+)((?:\s+[\d.eE+-]+\s+[\d.eE+-]+\s+\d+(?!\S))*)\s*")


def _misfit(raw: Any, stated: int) -> float:
    """The wrong size of a sample jumbles the channels, which makes them rough."""
    x = raw.get_data(stop=min(raw.n_times, stated or _GLANCE, _GLANCE), verbose="error")
    roughness = float(np.median(np.diff(x).var(1) / (x.var(1) + 1e-30)))
    return roughness * (_CLEARLY if raw.n_times < stated else 1)


def _to_stated_length(raw: Any, stated: int, path: Path) -> Any:
    """Other data may lie before the event table. Only events among them show them to be samples."""
    if not stated or stated == raw.n_times:
        return raw
    held, sfreq = raw.n_times, raw.info["sfreq"]
    if stated < held and not (raw.annotations.onset > stated / sfreq + 1).any():
        raw.crop(tmax=(stated - 1) / sfreq, verbose="error")
    LOG.warning(
        "%s states %d samples and has room for %d; %d are read.", path, stated, held, raw.n_times
    )
    return raw


def open_neuroscan(path: Path, width: str | None) -> Signals:
    """Its header tells the size of a sample only by their number, which is not always right."""
    import mne

    def read(width: str) -> Any:
        counts = path.stat().st_size < _LARGEST_COUNTABLE
        return mne.io.read_raw_cnt(
            path, data_format=width, recompute_n_samples=counts, verbose="error"
        )

    check_holds(path, _HEADER_BYTES, "a whole header")
    with path.open("rb") as file:
        stated = max(struct.unpack_from("<i", file.read(_HEADER_BYTES), _LENGTH_AT)[0], 0)
    if width is not None:
        check_choice("read.select for a Neuroscan file", width, ["int16", "int32"])
    try:
        raw = read(width or "auto")
    except RuntimeError:
        tried = {dtype: read(dtype) for dtype in ([width] if width else ["int32", "int16"])}
        width = min(tried, key=lambda dtype: _misfit(tried[dtype], stated))
        LOG.warning(
            "%s seems to hold %s samples; read.select can name the other kind.", path, width
        )
        raw = tried[width]
    return from_raw(_to_stated_length(raw, stated, path), typed=False)


def _later_segments(path: Path) -> list[int]:
    """The samples in each segment but the first: a .seg file has a day, a second and that count."""
    file = next(filter(Path.is_file, map(path.with_suffix, (".seg", ".SEG"))), None)
    if file is None or not (text := file.read_text("latin-1").strip()):
        return []
    match = _SEGMENTS.fullmatch(text)
    lengths = [int(count) for count in match[2].split()[2::3]] if match else []
    if not match or len(lengths) != max(int(match[1]) - 1, 0):
        raise InputError(f"{file} is no whole list of the recording's segments; copy it again.")
    return lengths


def open_ant(path: Path) -> Signals:
    """By the library that MNE uses, which crashes when MNE asks for a patient that a file lacks."""
    parser = import_extra("antio.parser", "formats", "Reading ANT Neuro's .cnt files")
    from antio import read_cnt

    with path.open("rb") as file:
        width = 8 if file.read(4) == b"RF64" else 4
        check_holds(path, int.from_bytes(file.read(width), "little"), "its contents")
    lengths = _later_segments(path)  # First, as the library does not survive a damaged list.
    cnt = read_cnt(path)
    (names, units, *_), sfreq = parser.read_info(cnt), float(cnt.get_sample_frequency())
    n_times = cnt.get_sample_count()
    if lengths and sum(lengths) > n_times:
        raise InputError(
            f"{path} has {n_times:,} samples, fewer than the {sum(lengths):,} that its .seg file "
            "lists. If that is of a longer recording, remove it."
        )
    onsets, durations, texts, _, link = parser.read_triggers(cnt)
    resumed = {*link["stop"], *(n_times - rest for rest in accumulate(reversed(lengths)))}
    marks = [*zip(onsets, durations, texts, strict=True), *((k, 0, GAP) for k in sorted(resumed))]
    marks += [
        (a, b - a, "BAD_disconnection") for a, b in zip(link["start"], link["stop"], strict=False)
    ]
    return Signals(
        names=distinct(names),
        sfreq=sfreq,
        n_times=n_times,
        load=lambda rows, span: parser.read_data(cnt, *span.indices(n_times)[:2])[rows],
        scales=[volts_per(unit) for unit in units],
        on_disk=True,
        events=[Event(k / sfreq, length / sfreq, text) for k, length, text in marks],
    )
