"""XDF, as LabRecorder writes it."""

import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError, import_extra
from eegtorch._wording import LOG, listed
from eegtorch.data._io.arrays import numbered
from eegtorch.data._io.channel_kinds import EOG, kind_by_name
from eegtorch.data._io.clock import clock_gaps, smoothed
from eegtorch.data._io.options import Reading, volts_per
from eegtorch.data._io.signals import Signals
from eegtorch.data._limits import check_holds, check_size
from eegtorch.data._recording import GAP, Event

_STREAM_HEADER, _SAMPLES = 2, 3
_RATE_TOLERANCE = 0.02

Stream = dict[str, Any]


def _length(file: IO[bytes], path: Path) -> int:
    width = int.from_bytes(file.read(1))
    if width not in (1, 4, 8):
        raise InputError(f"{path} is damaged or truncated at byte {file.tell():,}; copy it again.")
    return int.from_bytes(file.read(width), "little")


def _check_chunks(path: Path) -> None:
    """pyxdf allocates what a chunk claims, and passes over damage."""
    widths, size = {}, path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise InputError(f"{path} has no XDF header; it is damaged or misnamed.")
        while file.tell() < size:
            length = _length(file, path)
            end = file.tell() + length
            if end > size:
                check_holds(path, end, "its last chunk")
            tag, stream = int.from_bytes(file.read(2), "little"), file.read(4)
            if tag == _STREAM_HEADER:
                count = re.search(rb"<channel_count>\s*(\d+)", file.read(max(length - 6, 0)))
                widths[stream] = int(count[1]) if count else 1
                check_size(str(path), widths[stream], 1, 1.0)
            elif tag == _SAMPLES and _length(file, path) * (widths.get(stream, 0) + 1) > length:
                raise InputError(f"{path} has a chunk that claims more samples than it holds.")
            file.seek(end)


def _field(node: Any, *keys: str) -> Any:
    """The first element along a path through a stream's XML; "" if there is none."""
    for key in keys:
        node = ((node or {}).get(key) or [""])[0]
    return node or ""


def _channels(stream: Stream) -> list[Any]:
    described = (_field(stream["info"], "desc", "channels") or {}).get("channel", [])
    count = int(_field(stream["info"], "channel_count"))
    return described if len(described) == count else [None] * count


def _eeg_stream(streams: list[Stream], select: str | None, path: Path) -> Stream:
    filled = [
        s for s in streams if isinstance(s["time_series"], np.ndarray) and len(s["time_stamps"])
    ]
    found = [s for s in filled if _field(s["info"], "type").strip().upper() in ("EEG", "EXG")] or [
        s for s in filled if any(is_electrode(_field(c, "label")) for c in _channels(s))
    ]
    if select is not None:
        found = [
            s for s in filled if select in (_field(s["info"], "name"), str(s["info"]["stream_id"]))
        ]
    if len(found) != 1:
        held = [
            f"{s['info']['stream_id']} {_field(s['info'], 'name')!r} ({_field(s['info'], 'type')}, "
            f"{len(s['time_stamps'])} samples)"
            for s in streams
        ]
        raise InputError(
            f"{path} holds {len(found) or 'no'} EEG streams{f' called {select}' * bool(select)}; "
            f"choose one by name or number with read.select. It has: {listed(held) or 'none'}."
        )
    return found[0]


def _markers(streams: list[Stream], times: np.ndarray, sfreq: float) -> list[Event]:
    events, times = [], np.maximum.accumulate(times)
    for stream in streams:
        if "marker" not in _field(stream["info"], "type").lower() and not isinstance(
            stream["time_series"], list
        ):
            continue
        for stamp, values in zip(stream["time_stamps"], stream["time_series"], strict=True):
            k = min(int(np.searchsorted(times, stamp - 0.5 / sfreq)), len(times) - 1)
            name = values[0] if isinstance(values[0], str) else f"{values[0]:.10g}"
            if name and abs(times[k] - stamp) <= 1 / sfreq:
                events.append(Event(k / sfreq, 0.0, name))
    return events


def _kind(channel: Any) -> str | None:
    """A stream's word for a channel counts only if it is a kind other than EEG."""
    stated = _field(channel, "type")
    return EOG if "eog" in stated.lower() else kind_by_name(stated) if stated else None


def open_xdf(path: Path, reading: Reading) -> Signals:
    pyxdf = import_extra("pyxdf", "formats", "Reading XDF files")
    _check_chunks(path)
    streams, _ = pyxdf.load_xdf(str(path), dejitter_timestamps=False)
    stream = _eeg_stream(streams, reading.select, path)
    samples, times, channels = stream["time_series"], stream["time_stamps"], _channels(stream)
    sfreq = float(_field(stream["info"], "nominal_srate") or 0) or reading.sfreq
    if not sfreq:
        raise InputError(f"{path} states no sampling rate for its EEG; give it as read.sfreq.")
    check_size(str(path), len(channels), len(times), sfreq)
    gaps = clock_gaps(times, sfreq)
    times = smoothed(times, gaps)
    period = float(np.median(np.diff(times))) if len(times) > 10 * sfreq else 1 / sfreq
    if period > 0 and abs(period * sfreq - 1) > _RATE_TOLERANCE:
        LOG.warning("%s states %g Hz, but its time stamps run at %.4g Hz.", path, sfreq, 1 / period)
    names = zip(channels, numbered(len(channels)), strict=True)
    return Signals(
        names=[_field(channel, "label") or number for channel, number in names],
        sfreq=sfreq,
        n_times=len(samples),
        load=lambda rows: samples.T[rows],
        kinds=[_kind(channel) for channel in channels],
        scales=[volts_per(_field(channel, "unit")) for channel in channels],
        events=[*(Event(k / sfreq, 0.0, GAP) for k in gaps), *_markers(streams, times, sfreq)],
    )
