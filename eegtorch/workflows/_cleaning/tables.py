"""quality.csv, and the manifest that later commands go on from."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._errors import InputError
from eegtorch._tables import column_key, read_table
from eegtorch.data import COLUMNS, Corpus, Entry, Quality, as_mapping, text_of
from eegtorch.report import Audit
from eegtorch.workflows._shared.quality import flaw_cells, quality_row

_NOTHING_LEFT = 0.999
# For covariates=[...], where groups differ in them.
_AS_COVARIATES = {
    "signal_lost": "lost",
    "channels_interpolated": "channels_interpolated",
    "components_removed": "components_removed",
}
_OF_CLEANING = (
    *("cleaned_file", "seconds_left", "lost_before", "lost_amplitude", "lost_muscle"),
    *("reject_threshold", "notch_hz", "channels", "channels_interpolated", "interpolated"),
    *("left_bad", "components", "components_removed", "variance_removed", "skipped_steps"),
)


def _why_nothing_is_left(audit: Audit, lost: Mapping[str, float]) -> str:
    if lost["amplitude"] < max(lost.values()) or not audit.threshold:
        return "none of its signal is left"
    return (
        f"none of its signal is left, as preprocess.reject={1e6 * audit.threshold:.4g}e-6 is too "
        f"low for segments that typically span {1e6 * audit.typical:.0f}e-6; raise it, or set "
        "preprocess.reject=auto"
    )


def failed_row(entry: Entry, error: str) -> dict[str, Any]:
    return quality_row(entry, np.nan, error) | dict.fromkeys(_OF_CLEANING) | flaw_cells(Quality())


def cleaned_row(entry: Entry, audit: Audit, file: str) -> dict[str, Any]:
    """What was lost counts within the entry's span."""
    start, stop = entry.start or 0.0, min(entry.stop or np.inf, audit.seconds)
    lost = {
        reason: float(np.diff(np.reshape(spans, (-1, 2)).clip(start, stop)).sum() / (stop - start))
        for reason, spans in audit.losses.items()
    }
    total = min(sum(lost.values()), 1.0)
    has_ica = audit.components is not None
    cells = {
        "cleaned_file": file,
        "seconds_left": round((1 - total) * (stop - start), 3),
        **{f"lost_{reason}": round(fraction, 6) for reason, fraction in lost.items()},
        "reject_threshold": audit.threshold,
        "notch_hz": audit.notch,
        "channels": audit.channels,
        "channels_interpolated": len(audit.interpolated),
        "interpolated": "; ".join(audit.interpolated),
        "left_bad": "; ".join(audit.left_bad),
        "components": audit.components,
        "components_removed": len(audit.variance),
        "variance_removed": round(sum(audit.variance), 4) if has_ica else 0.0,
        "skipped_steps": "; ".join(audit.skipped),
    }
    excluded = _why_nothing_is_left(audit, lost) if total > _NOTHING_LEFT else ""
    return quality_row(entry, round(total, 6), excluded) | cells | audit.flaws


def with_whole_numbers(quality: pd.DataFrame) -> pd.DataFrame:
    """The empty cells of excluded recordings would make fractions of them."""
    counts = ("channels", "channels_interpolated", "components", "components_removed")
    return quality.astype(dict.fromkeys(counts, "Int64"))


def cues_cell(entry: Entry) -> str:
    text = "".join(f"{cue}={label}; " for cue, label in entry.cue_labels.items()).strip()
    for cell in (text.removesuffix(";"), text) if text else ():
        with suppress(InputError):
            if as_mapping("cues", cell) == dict(entry.cue_labels):
                return cell
    if text:
        raise InputError(
            f"A manifest cannot hold the cues {text!r} of {entry.name}, as a name has one of "
            "= , ; | in it. Clean without the cues, and name them to the later commands."
        )
    return ""


def column_titles(tables: Sequence[Path], encoding: str | None) -> dict[str, str]:
    """How the user's tables spell their columns, by the keys that the entries have."""
    titles: dict[str, str] = {}
    for path in tables:
        aliases = {"path": (*COLUMNS["path"], "participantid")}  # Either marks the header row.
        with suppress(InputError, OSError):  # The keys serve as well, and read the same.
            header = read_table(path, ["path"], aliases, encoding=encoding).header
            titles = {column_key(title): title for title in header} | titles
    return titles


def manifest_of(corpus: Corpus, quality: pd.DataFrame, titles: Mapping[str, str]) -> pd.DataFrame:
    """A row for each entry that is not excluded. The files now state all that was read from it."""
    rows, reserved = [], {column_key(name) for name in COLUMNS}
    for entry, facts in zip(corpus.entries, quality.to_dict("records"), strict=True):
        if facts["excluded"]:
            continue
        row = {
            "path": facts["cleaned_file"],
            "subject": entry.subject,
            "label": entry.label,
            "condition": entry.condition,
            "start": entry.start,
            "stop": entry.stop,
            "cues": cues_cell(entry) or None,
            "simulated": "true" if corpus.simulated else None,
        }
        for name, cell in entry.columns.items():
            if column_key(name) not in reserved:
                row[titles.get(column_key(name), name)] = text_of(cell)
        existing_keys = {column_key(name) for name in entry.columns}
        row |= {
            new: facts[old]
            for new, old in _AS_COVARIATES.items()
            if column_key(new) not in existing_keys
        }
        rows.append(row)
    table = pd.DataFrame(rows)
    return table.drop(
        columns=[name for name in COLUMNS if name in table and table[name].isna().all()]
    )
