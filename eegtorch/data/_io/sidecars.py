"""What the BIDS files beside a recording say of its channels and events."""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._wording import LOG, counted, listed
from eegtorch.data._io.channel_kinds import EEG, EOG, TRIGGER, channel_kinds
from eegtorch.data._io.options import Reading
from eegtorch.data._io.signals import Signals
from eegtorch.data._io.table import (
    Row,
    Table,
    column_key,
    read_table,
    unicode_encoding,
    warn_of_code_page,
)
from eegtorch.data._io.table_numbers import decimal_mark, number
from eegtorch.data._recording import Event, marks_flaw

_BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_eeg\.")
_KINDS = {"EEG": EEG, "EOG": EOG, "HEOG": EOG, "VEOG": EOG, "TRIG": TRIGGER, "N/A": None, "": None}
_UNKNOWN, _MOST_VALUES = ("", "n/a", "nan", "#n/a"), 256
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


def _seconds(row: Row, column: str, mark: str | None, file: Path) -> float | None:
    try:
        return number(row.cells.get(column, ""), column, mark)
    except InputError as error:
        raise InputError(f"{file}, line {row.line}: {error}") from None


def _names(table: Table, column: str | bool | None, file: Path) -> list[str]:
    """The trial type, and the value after it where one type has several."""

    def cells(key: str) -> list[str]:
        texts = (row.cells.get(key, "") for row in table.rows)
        return [
            "" if text.lower() in _UNKNOWN else re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)
            for text in texts
        ]

    if isinstance(column, str):
        keys = {column_key(key): key for key in table.columns}
        check_choice(f"read.events for {file.name}", column_key(column), keys)
        return cells(keys[column_key(column)])
    pairs = list(zip(cells("trial_type"), cells("value"), strict=True))
    values = Counter(kind for kind, value in set(pairs) if value)
    names = [f"{k}/{v}" if k and v and 1 < values[k] <= _MOST_VALUES else k or v for k, v in pairs]
    if pairs and not any(names):
        LOG.warning(
            "%s has neither trial_type nor value; read.events can name one of its columns: %s.",
            *(file, listed(table.columns)),
        )
    return names


def sidecar_events(path: Path, reading: Reading | None = None) -> list[Event]:
    reading = reading or Reading()
    if reading.events is False or not (file := sidecar(path, "events")):
        return []
    columns = {"onset": (), "duration": (), "trial_type": ()}
    table = read_table(file, ["onset"], columns, encoding=reading.encoding)
    names = _names(table, reading.events, file)
    if not reading.encoding and not unicode_encoding(file.read_bytes()):
        warn_of_code_page(file, names)
    events, mark = [], decimal_mark(table, ("onset", "duration")) or "."
    for row, name in zip(table.rows, names, strict=True):
        onset, duration = (_seconds(row, key, mark, file) for key in ("onset", "duration"))
        if name and onset is not None:
            events.append(Event(onset, duration or 0.0, name))
    if untimed := sum(map(bool, names)) - len(events):
        LOG.info("%s: %s without an onset passed over.", file, counted(untimed, "row"))
    return events


def with_sidecars(signals: Signals, path: Path, reading: Reading) -> Signals:
    if file := sidecar(path, "channels"):
        table = read_table(
            file, ["name"], {"name": (), "type": (), "status": ()}, encoding=reading.encoding
        )
        rows = {row.cells["name"]: row.cells for row in table.rows}
        types = [rows.get(name, {}).get("type", "").upper() for name in signals.names]
        own = signals.kinds or [None] * len(types)
        kinds = [_KINDS.get(kind, kind) or old for kind, old in zip(types, own, strict=True)]
        bads = [name for name, cells in rows.items() if cells.get("status", "").lower() == "bad"]
        signals = replace(signals, kinds=kinds, bads=(*signals.bads, *bads))
    if events := sidecar_events(path, reading):
        flaws = [event for event in signals.events if marks_flaw(event.name)]
        own = signals.kinds or [None] * len(signals.names)
        found = zip(own, channel_kinds(signals.names, own), strict=True)
        kinds = ["events.tsv is read instead" if now == TRIGGER else kind for kind, now in found]
        signals = replace(signals, events=list(dict.fromkeys([*flaws, *events])), kinds=kinds)
    return signals
