"""What the BIDS files beside a recording say of its channels and events."""

import os
import re
from dataclasses import replace
from pathlib import Path

from eegtorch._errors import InputError
from eegtorch.data._io.channel_kinds import EEG, EOG, TRIGGER
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.table import Row, read_table
from eegtorch.data._recording import Event, marks_flaw

_BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_eeg\.")
_KINDS = {"EEG": EEG, "EOG": EOG, "HEOG": EOG, "VEOG": EOG, "TRIG": TRIGGER, "N/A": None, "": None}
_LEVELS = 4  # eeg, the session, the subject and the root


def is_bids(path: Path) -> bool:
    return bool(_BIDS_NAME.match(path.name))


def entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"([a-z]+)-([^_]+)_", path.name))


def sidecar(path: Path, kind: str) -> Path | None:
    """The nearest ``*_kind.tsv`` that applies to a recording, by the inheritance principle."""
    if not is_bids(path):
        return None
    own = entities(path).items()
    # Not resolved: in a git-annex data set, recordings are links into a store.
    for folder in Path(os.path.normpath(path.absolute())).parents[:_LEVELS]:
        found = [file for file in folder.glob(f"[!.]*{kind}.tsv") if entities(file).items() <= own]
        if found := [file for file in found if entities(file)]:
            return max(found, key=lambda file: len(file.name))
        if (folder / "dataset_description.json").exists():
            break
    return None


def _event(row: Row, file: Path) -> Event | None:
    cells = {key: value for key, value in row.cells.items() if value not in ("", "n/a")}
    name = cells.get("trial_type") or cells.get("value")
    try:
        onset, duration = (
            float(cells.get(key, "0").replace(",", ".")) for key in ("onset", "duration")
        )
    except ValueError:
        raise InputError(f"{file}, line {row.line}: onset and duration must be numbers.") from None
    return Event(onset, duration, name) if name and "onset" in cells else None


def sidecar_events(path: Path) -> list[Event]:
    if not (file := sidecar(path, "events")):
        return []
    table = read_table(file, ["onset"], {"onset": (), "duration": (), "trial_type": ()})
    return [event for row in table.rows if (event := _event(row, file))]


def with_sidecars(signals: Signals, path: Path) -> Signals:
    if file := sidecar(path, "channels"):
        table = read_table(file, ["name"], {"name": (), "type": (), "status": ()})
        rows = {row.cells["name"]: row.cells for row in table.rows}
        types = [rows.get(name, {}).get("type", "").upper() for name in signals.names]
        own = signals.kinds or [None] * len(types)
        kinds = [_KINDS.get(kind, kind) or old for kind, old in zip(types, own, strict=True)]
        bads = [name for name, cells in rows.items() if cells.get("status", "").lower() == "bad"]
        signals = replace(signals, kinds=kinds, bads=(*signals.bads, *bads))
    if events := sidecar_events(path):
        flaws = [event for event in signals.events if marks_flaw(event.name)]
        kinds = ["stim" if kind == TRIGGER else kind for kind in signals.kinds or ()]
        signals = replace(signals, events=list(dict.fromkeys([*flaws, *events])), kinds=kinds)
    return signals
