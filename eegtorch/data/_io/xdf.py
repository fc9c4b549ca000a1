"""XDF, as LabRecorder writes it."""

import io
import logging
import math
import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import IO, Any

import numpy as np

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError, import_extra
from eegtorch._table_numbers import number
from eegtorch._wording import LOG, collected, listed
from eegtorch.data._io.arrays import numbered
from eegtorch.data._io.channel_kinds import EOG, kind_by_name
from eegtorch.data._io.clock import clock_gaps, smoothed
from eegtorch.data._io.options import Reading, volts_per
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.triggers import Trigger, code_name, decode, merged
from eegtorch.data._limits import accept_early_end, check_size
from eegtorch.data._recording import GAP, Event

_STREAM_HEADER, _SAMPLES = 2, 3
_RATE_TOLERANCE = 0.02
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_MARKERS = re.compile("marker|event|trig|stim", re.IGNORECASE)

Stream = dict[str, Any]


def _length(file: IO[bytes]) -> int | None:
    width = int.from_bytes(file.read(1))
    return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else None


def _sample_bytes(header: bytes, path: Path) -> tuple[int, float]:
    """The fewest and the most bytes that a sample of this stream takes."""
    stated = re.search(rb"<channel_count>\s*(\d{1,12})", header)
    kind = re.search(rb"<channel_format>\s*[a-z]+(\d\d?)", header)
    check_size(str(path), count := int(stated[1]) if stated else 1, 1, 1.0)
    size = count * (int(kind[1]) // 8 if kind else 2)
    return size + 1, size + 9 if kind else math.inf


def _whole_chunks(path: Path, truncated: bool | None) -> io.BytesIO:
    """pyxdf allocates what a chunk claims, and passes over damage."""
    content = path.read_bytes()
    file, sizes, last = io.BytesIO(content), {}, 4
    if file.read(4) != b"XDF:":
        raise InputError(f"{path} has no XDF header; it is damaged or misnamed.")
    while (
        (length := _length(file)) and length > 1 and (end := file.tell() + length) <= len(content)
    ):
        tag, stream = int.from_bytes(file.read(2), "little"), file.read(4)
        if tag == _STREAM_HEADER:
            sizes[stream] = _sample_bytes(file.read(max(length - 6, 0)), path)
        elif tag == _SAMPLES:
            count, (least, most) = _length(file), sizes.get(stream, (math.inf, 0))
            if count is None or (count and not count * least <= end - file.tell() <= count * most):
                break
        last = file.seek(end)
    if last < len(content):
        # A recorder that stops leaves part of one chunk, or zeros.
        is_last = (length or 0) > len(content) - last - 9 or not content[last + 9 :].strip(b"\0")
        problem = f"it breaks off at byte {last:,} of {len(content):,}"
        is_slight = is_last and _BOUNDARY not in content[last:] and len(content) - last < last
        accept_early_end(path, problem, is_slight, truncated)
    return io.BytesIO(content[:last])


def _field(node: Any, *keys: str) -> Any:
    """The first element along a path through a stream's XML; "" if there is none."""
    for key in keys:
        node = (node.get(key) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def _channels(stream: Stream) -> list[Any]:
    described = (_field(stream["info"], "desc", "channels") or {}).get("channel", [])
    count = int(_field(stream["info"], "channel_count"))
    return described if len(described) == count else [None] * count


def _take_off_lag(stream: Stream, path: Path) -> None:
    """By the seconds that a stream says it is stamped late. pyxdf leaves that to its callers."""
    stated = str(_field(stream["info"], "desc", "synchronization", "offset_mean")).strip()
    name = _field(stream["info"], "name")
    try:
        lag = number(stated, "offset_mean", "," if "," in stated else ".")
    except InputError:
        LOG.warning(
            "%s: the offset_mean %r of %s is no number, and is not used.", path, stated, name
        )
        return
    if lag:
        stream["time_stamps"] = stream["time_stamps"] - lag
        LOG.info("%s: the stream %s states a lag of %g s, which is taken off.", path, name, lag)


def _eeg_stream(streams: list[Stream], select: str | None, path: Path) -> Stream:
    filled = [
        s for s in streams if isinstance(s["time_series"], np.ndarray) and len(s["time_stamps"])
    ]
    candidates = [
        s for s in filled if _field(s["info"], "type").strip().upper() in ("EEG", "EXG")
    ] or [s for s in filled if any(is_electrode(_field(c, "label")) for c in _channels(s))]
    if select is not None:
        candidates = [
            s for s in filled if select in (_field(s["info"], "name"), str(s["info"]["stream_id"]))
        ]
    if len(candidates) != 1:
        held = [
            f"{s['info']['stream_id']} {_field(s['info'], 'name')!r} ({_field(s['info'], 'type')}, "
            f"{len(s['time_stamps'])} samples)"
            for s in streams
        ]
        raise InputError(
            f"{path} holds {len(candidates) or 'no'} EEG "
            f"streams{f' called {select}' if select else ''}; choose one by name or number with "
            f"read.select. It has: {listed(held) or 'none'}."
        )
    return candidates[0]


def _holds_events(stream: Stream) -> bool:
    values, info = stream["time_series"], stream["info"]
    if isinstance(values, list) or _MARKERS.search(
        f"{_field(info, 'type')} {_field(info, 'name')}"
    ):
        return True
    is_irregular = not float(_field(info, "nominal_srate") or 0)
    return is_irregular and values.shape[1] == 1 and bool((values == values.round()).all())


def _stamped_events(stream: Stream, reading: Reading, path: Path) -> list[tuple[float, str]]:
    """A stream with a rate is a trigger channel, unless its stamps show that it has none."""
    name, stamps = _field(stream["info"], "name"), stream["time_stamps"]
    codes = np.array([sample[0] for sample in stream["time_series"]])
    rate = float(_field(stream["info"], "nominal_srate") or 0)
    if len(stream["time_series"][0]) > 1:
        LOG.info("%s: only the first channel of the stream %s names events.", path, name)
    if rate > 10 and len(stamps) > max(rate * (stamps[-1] - stamps[0]) / 2, 10):
        events = decode(Trigger(name, codes, rate), reading, str(path))
        return [(stamps[round(event.onset * rate)], event.name) for event in events]
    if reading.trigger_mask and codes.dtype.kind in "fiu":
        codes = np.nan_to_num(codes).astype(np.int64) & reading.trigger_mask
    named = zip(stamps, map(code_name, codes.tolist()), strict=True)
    return [(stamp, code) for stamp, code in named if code]


def _markers(
    stream: Stream, times: np.ndarray, sfreq: float, reading: Reading, path: Path
) -> tuple[str, list[Event]]:
    stamped = _stamped_events(stream, reading, path)
    name = _field(stream["info"], "name")
    events = []
    for stamp, code in stamped:
        k = min(int(np.searchsorted(times, stamp - 0.5 / sfreq)), len(times) - 1)
        if abs(times[k] - stamp) <= 1.5 / sfreq:
            events.append(Event(k / sfreq, 0.0, code))
    if len(events) < len(stamped):
        LOG.warning(
            "%s: %d of the %d markers of %s lie outside the EEG or in a gap, and are left out.%s",
            *(path, len(stamped) - len(events), len(stamped), name),
            " The two streams may be on different clocks." if not events else "",
        )
    return name, events


def _marker_streams(others: list[Stream], wanted: Sequence[str] | None, path: Path) -> list[Stream]:
    names = [_field(stream["info"], "name") for stream in others]
    used = [
        _holds_events(s) if wanted is None else n in wanted
        for s, n in zip(others, names, strict=True)
    ]
    if wanted is None and not all(used):
        unused = listed([name for name, is_used in zip(names, used, strict=True) if not is_used])
        LOG.info("%s: streams left out: %s. read.triggers takes events from them.", path, unused)
    return list(compress(others, used))


def _kind(channel: Any) -> str | None:
    """A stream's word for a channel counts only if it is a kind other than EEG."""
    stated = _field(channel, "type")
    return EOG if "eog" in stated.lower() else kind_by_name(stated) if stated else None


def open_xdf(path: Path, reading: Reading) -> Signals:
    pyxdf = import_extra("pyxdf", "formats", "Reading XDF files")
    whole = _whole_chunks(path, reading.truncated)
    with collected(logging.getLogger("pyxdf.pyxdf")) as remarks:
        streams, _ = pyxdf.load_xdf(whole, dejitter_timestamps=False)
    if any("scanning forward" in remark for remark in remarks):
        accept_early_end(path, "some of its chunks are damaged", False, reading.truncated)
    for stream in streams:
        _take_off_lag(stream, path)
    stream = _eeg_stream(streams, reading.select, path)
    samples, times, channels = stream["time_series"], stream["time_stamps"], _channels(stream)
    if not any(channels) and _field(stream["info"], "desc", "channels", "channel"):
        LOG.warning(
            "%s describes more or fewer than its %d channels, so their names and units are not "
            "used; give them as read.ch_names and read.unit.",
            *(path, len(channels)),
        )
    sfreq = float(_field(stream["info"], "nominal_srate") or 0) or reading.sfreq
    if not sfreq:
        raise InputError(f"{path} states no sampling rate for its EEG; give it as read.sfreq.")
    check_size(str(path), len(channels), len(times), sfreq)
    if not (abs(times) < 1e15).all():
        raise InputError(f"{path} is damaged: some of its time stamps are no times.")
    gaps = clock_gaps(times, sfreq, reading.shortest_gap)
    times = smoothed(times, gaps)
    period = float(np.median(np.diff(times))) if len(times) > 10 * sfreq else 1 / sfreq
    if period > 0 and abs(period * sfreq - 1) > _RATE_TOLERANCE:
        LOG.warning("%s states %g Hz, but its time stamps run at %.4g Hz.", path, sfreq, 1 / period)
    others = [s for s in streams if s is not stream and len(s["time_stamps"])]
    clock, used = np.maximum.accumulate(times), _marker_streams(others, reading.triggers, path)
    markers = merged((_markers(s, clock, sfreq, reading, path) for s in used), str(path))
    names = zip(channels, numbered(len(channels)), strict=True)
    return Signals(
        names=[_field(channel, "label") or default for channel, default in names],
        sfreq=sfreq,
        n_times=len(samples),
        load=lambda rows, span: samples[span].T[rows],
        kinds=[_kind(channel) for channel in channels],
        scales=[volts_per(_field(channel, "unit")) for channel in channels],
        events=[*(Event(k / sfreq, 0.0, GAP) for k in gaps), *markers],
        streams=[_field(s["info"], "name") for s in used],
    )
