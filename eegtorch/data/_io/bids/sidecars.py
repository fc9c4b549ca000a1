"""A recording's signals with what its sidecars add."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from eegtorch._tables import encoding_of
from eegtorch._wording import LOG, one_line
from eegtorch.data._cues import name_with_value
from eegtorch.data._io.bids.channels import with_channel_table
from eegtorch.data._io.bids.events import sidecar_events
from eegtorch.data._io.bids.names import is_bids, sidecars, table_for
from eegtorch.data._io.channel_kinds import TRIGGER, channel_kinds
from eegtorch.data._io.from_mne import epoch_edges
from eegtorch.data._io.options import Reading
from eegtorch.data._io.signals import Signals
from eegtorch.data._recording import BREAK_MARK, EPOCH_EDGE, Event, marks_flaw

_RATE_TOLERANCE = 0.005


def sidecar_files(path: Path) -> list[Path]:
    tables = [*sidecars(path, "channels.tsv")[-1:], *sidecars(path, "events.tsv")[-1:]]
    return [*tables, *sidecars(path, "eeg.json")]


def _description(path: Path) -> dict[str, Any]:
    """The fields of every eeg.json that applies, of which the nearest counts."""
    fields: dict[str, Any] = {}
    for file in sidecars(path, "eeg.json"):
        try:
            content = file.read_bytes()
            fields.update(json.loads(content.decode(encoding_of(content, None), "replace")))
        except (OSError, TypeError, ValueError) as error:
            LOG.warning("%s cannot be read as JSON (%s) and is not used.", file, one_line(error))
    return fields


def _positive(value: Any) -> float | None:
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def _epoch_edges(signals: Signals, seconds: float, path: Path) -> list[Event]:
    length, n_times = max(round(seconds * signals.sfreq), 1), signals.n_times
    # Some converters state the time from an epoch's first sample to its last.
    if n_times % length and not n_times % (length + 1):
        length += 1
    if n_times % length:
        LOG.warning(
            "%s lasts %g s, which is no whole number of epochs; check the EpochLength of %g s in "
            "its eeg.json.",
            *(path, n_times / signals.sfreq, seconds),
        )
    return epoch_edges(math.ceil(n_times / length), length / signals.sfreq)


def _with_description(signals: Signals, path: Path) -> Signals:
    fields = _description(path)
    rate = _positive(fields.get("SamplingFrequency"))
    if rate and abs(rate / signals.sfreq - 1) > _RATE_TOLERANCE:
        LOG.warning("%s is read at its own %g Hz; its eeg.json says %g.", path, signals.sfreq, rate)
    kind = str(fields.get("RecordingType")).lower()
    if kind not in ("epoched", "discontinuous") or signals.epoch_events is not None:
        return signals
    breaks = {e.name for e in signals.events if BREAK_MARK.match(e.name) and e.onset > 0}
    seconds = _positive(fields.get("EpochLength")) if kind == "epoched" else None
    if seconds and EPOCH_EDGE not in breaks:
        return replace(signals, events=[*_epoch_edges(signals, seconds, path), *signals.events])
    if not breaks:
        LOG.warning(
            "%s is %s by its eeg.json, but %s marks its breaks, so windows may span them.",
            *(path, kind, "no EpochLength" if kind == "epoched" else "no boundary event"),
        )
    return signals


def _with_events(signals: Signals, events: list[Event]) -> Signals:
    """In the place of the file's own, but for its bad spans and breaks."""
    flaws = [event for event in signals.events if marks_flaw(event.name)]
    once = {(*event[:2], name_with_value(event.name)): event for event in [*flaws, *events]}
    stated_kinds = signals.kinds or [None] * len(signals.names)
    stated_and_guessed = zip(stated_kinds, channel_kinds(signals.names, stated_kinds), strict=True)
    kinds = [
        "events.tsv is read instead" if now == TRIGGER else kind for kind, now in stated_and_guessed
    ]
    return replace(signals, events=list(once.values()), kinds=kinds)


def with_sidecars(signals: Signals, path: Path, reading: Reading) -> Signals:
    if not is_bids(path):
        return signals
    if file := table_for(path, "channels.tsv"):
        signals = with_channel_table(signals, file, reading)
    if events := sidecar_events(path, reading):
        signals = _with_events(signals, events)
    return _with_description(signals, path)
