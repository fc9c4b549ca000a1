"""channels.tsv."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from eegtorch._channels import distinct, find_channels, is_electrode
from eegtorch._table_numbers import is_missing
from eegtorch._tables import read_table
from eegtorch._wording import LOG, listed
from eegtorch.data._io.channel_kinds import EEG, EOG, TRIGGER
from eegtorch.data._io.options import Reading, volts_per
from eegtorch.data._io.signals import Signals

_COLUMNS = {"name": (), "type": (), "units": ("unit",), "status": ()}
_KINDS = {"EEG": EEG, "EOG": EOG, "HEOG": EOG, "VEOG": EOG, "TRIG": TRIGGER}
_OTHER_TYPES = {
    *("AUDIO", "ECG", "EMG", "EYEGAZE", "GSR", "MISC", "PPG", "PUPIL", "REF", "RESP", "SYSCLOCK"),
    *("TEMP", "ECOG", "SEEG", "DBS", "PD", "ADC", "DAC", "OTHER"),
}
_EDF_TYPE = re.compile(r"^(EOG|E[CK]G|EMG|Resp|Temp|SaO2|MISC)\s+(?=\S)", re.IGNORECASE)
_EDF_LABEL_LENGTH = 16


def _as_in_edf(names: Sequence[str]) -> list[str]:
    """An EDF label is cut short, and may start with a type."""
    return [_EDF_TYPE.sub("", name[:_EDF_LABEL_LENGTH]) for name in names]


def _rows_of(names: Sequence[str], listed_names: Sequence[str], file: Path) -> dict[int, int]:
    """Each channel's row: by its name in any spelling, or else by its place."""
    rows: dict[int, int] = {}
    for matches in (
        [names.index(name) if name in names else None for name in listed_names],
        find_channels(listed_names, names),
        find_channels(_as_in_edf(listed_names), _as_in_edf(names)),
    ):
        for row, k in enumerate(matches):
            if k is not None and k not in rows and row not in rows.values():
                rows[k] = row
    if len(names) == len(listed_names) and all(k == row for k, row in rows.items()):
        # The table lists them in the file's order, but two different electrodes are never one.
        placed = [
            k
            for k, pair in enumerate(zip(names, listed_names, strict=True))
            if k not in rows and not all(map(is_electrode, pair))
        ]
        if placed:
            LOG.warning(
                "%s has other names than its recording; by their order, it is taken that %s. The "
                "recording's names are kept, unless read.rename changes them.",
                *(file, listed([f"{names[k]} is {listed_names[k]}" for k in placed], 4)),
            )
        rows.update(zip(placed, placed, strict=True))
    return rows


def _word(row: dict[str, str], column: str) -> str:
    return unicodedata.normalize("NFKC", row.get(column, "")).rstrip(".").upper()


def _warn_of_odd_cells(cells: Sequence[dict[str, str]], file: Path) -> None:
    if types := {_word(row, "type") for row in cells} - {"", *_KINDS, *_OTHER_TYPES}:
        LOG.warning(
            "%s has the type %s, which BIDS lacks; it counts as no EEG, unless read.eeg says so.",
            *(file, listed(sorted(types))),
        )
    if statuses := {_word(row, "status") for row in cells} - {"", "GOOD", "BAD"}:
        LOG.warning("%s: the status %s is neither good nor bad.", file, listed(sorted(statuses)))
    units = {row.get("units", "") for row in cells if _word(row, "type") == "EEG"}
    if odd := sorted(unit for unit in units if unit and not volts_per(unit)):
        LOG.warning("%s gives EEG in %s, which is no voltage and is not used.", file, listed(odd))


def with_channel_table(signals: Signals, file: Path, reading: Reading) -> Signals:
    """With the table's types, units and bad channels."""
    table = read_table(file, ["name"], _COLUMNS, encoding=reading.encoding)
    filled_rows = [
        {key: cell for key, cell in row.cells.items() if not is_missing(cell)}
        for row in table.rows
        if not row.cells["name"].endswith("DF Annotations")
    ]
    names = distinct([row.get("name", "") for row in filled_rows])
    rows = _rows_of(signals.names, names, file)
    if unmatched := [name for row, name in enumerate(names) if row not in rows.values()]:
        LOG.warning(
            "%s lists %s, which its recording lacks; that has %s.",
            *(file, listed(unmatched, 8), listed(signals.names, 8)),
        )
    if unlisted := [name for k, name in enumerate(signals.names) if k not in rows]:
        LOG.info("%s does not list %s.", file, listed(unlisted, 8))
    cells = [filled_rows[rows[k]] if k in rows else {} for k in range(len(signals.names))]
    _warn_of_odd_cells(cells, file)
    types = [_word(row, "type") for row in cells]
    kinds = zip(types, signals.kinds or [None] * len(types), strict=True)
    bads = [signals.names[k] for k, row in enumerate(cells) if _word(row, "status") == "BAD"]
    return replace(
        signals,
        kinds=[_KINDS.get(kind, kind) or fallback for kind, fallback in kinds],
        listed_scales=[volts_per(row.get("units", "")) for row in cells],
        bads=(*signals.bads, *bads),
    )
