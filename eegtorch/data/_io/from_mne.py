"""MNE's ``Raw`` and ``Epochs`` as signals."""

from functools import partial
from typing import Any

import numpy as np

from eegtorch.data._io.channel_kinds import EEG, EOG, TRIGGER
from eegtorch.data._io.signals import Signals
from eegtorch.data._recording import EPOCH_EDGE, Event

_BIOSEMI_TRIGGER_BITS = 0xFFFF


def _described(info: Any, typed: bool) -> dict[str, Any]:
    """Most of MNE's readers call every channel EEG; ``typed`` says that this one means it."""
    kinds = {"eeg": EEG if typed else None, "csd": EEG, "eog": EOG, "stim": TRIGGER}
    places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    return {
        "names": list(info["ch_names"]),
        "sfreq": float(info["sfreq"]),
        "kinds": [kinds.get(kind, kind) for kind in info.get_channel_types()],
        "scales": [1.0] * info["nchan"],
        "is_laplacian": "csd" in info.get_channel_types(),
        "bads": tuple(info["bads"]),
        "locations": {name: p for name, p in places.items() if np.isfinite(p).all() and p.any()},
    }


def samples_of(raw: Any, rows: Any, start: int = 0, stop: int | None = None) -> np.ndarray:
    data = raw.get_data(rows, start, stop, verbose="error")
    status = [raw.ch_names[row] == "Status" for row in rows]  # its upper bits are the amplifier's
    data[status] = np.nan_to_num(data[status]).astype(np.int64) & _BIOSEMI_TRIGGER_BITS
    return data


def from_raw(raw: Any, *, typed: bool = True) -> Signals:
    load = partial(samples_of, raw)
    notes = raw.annotations
    events = [
        Event(float(onset - raw.first_time), float(np.nan_to_num(duration)), str(name))
        for onset, duration, name in zip(
            notes.onset, notes.duration, notes.description, strict=True
        )
    ]
    return Signals(
        n_times=int(raw.n_times), load=load, events=events, **_described(raw.info, typed)
    )


def epoch_edges(count: int, seconds: float) -> list[Event]:
    return [Event(k * seconds, 0.0, EPOCH_EDGE) for k in range(1, count)]


def from_epochs(epochs: Any, *, typed: bool = True) -> Signals:
    """The epochs end to end, each with its event at its time 0 or the nearest sample."""
    if not epochs.preload:
        epochs = epochs.copy().drop_bad(verbose="error")
    count, length, sfreq = len(epochs.events), len(epochs.times), epochs.info["sfreq"]
    names = {code: name for name, code in epochs.event_id.items()}
    zero = int(np.abs(epochs.times).argmin())
    events = [
        Event((k * length + zero) / sfreq, 0.0, str(names[code]))
        for k, code in enumerate(epochs.events[:, 2])
    ]
    described = _described(epochs.info, typed)
    # The epochs' own events stand for the trigger channel's.
    described["kinds"] = ["stim" if kind == TRIGGER else kind for kind in described["kinds"]]
    return Signals(
        n_times=count * length,
        load=lambda rows: np.hstack(list(epochs.get_data(rows, verbose="error"))),
        events=[*epoch_edges(count, length / sfreq), *events],
        epoch_events=epochs.events.copy(),
        **described,
    )
