"""quality.csv: a row for each recording of the input, also for those that were excluded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._wording import by_reason
from eegtorch.data import PAST_THE_END, Corpus, Entry, Quality, StoredWindows, WindowSet


def quality_row(entry: Entry, lost: float, excluded: str = "") -> dict[str, Any]:
    """The columns that every command has. ``excluded`` is the reason, if there is one."""
    return {"file": entry.name, "subject": entry.subject, "lost": lost, "excluded": excluded}


def quality_table(entries: Sequence[Entry], rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """With the spans, where a file's name alone does not tell the rows apart."""
    table = pd.DataFrame(rows)
    if any(entry.start is not None or entry.stop is not None for entry in entries):
        table.insert(2, "start", np.array([entry.start for entry in entries], float))
        table.insert(3, "stop", np.array([entry.stop for entry in entries], float))
    return table


def what_was_analysed(
    corpus: Corpus, quality: pd.DataFrame, notes: Sequence[str]
) -> dict[str, Any]:
    """For run.json, and so for the Methods."""
    used, excluded = quality[quality["excluded"] == ""], quality[quality["excluded"] != ""]
    reasons = excluded[["file", "subject", "excluded"]].rename(columns={"excluded": "reason"})
    return {
        "simulated": corpus.simulated,
        "credit": corpus.credit,
        "subjects": used["subject"].nunique(),
        "recordings": len(used.drop_duplicates(["file", "subject"])),
        "excluded": reasons.to_dict("records"),
        "lost": float(used["lost"].fillna(0).mean()),
        "notes": list(notes),
    }


def flaw_cells(quality: Quality) -> dict[str, Any]:
    """The columns for what was wrong before preprocessing."""
    return {
        "flat": "; ".join(quality.flat),
        "marked_bad": "; ".join(quality.marked),
        "dropouts": "; ".join(f"{name} {part:.0%}" for name, part in quality.dropouts.items()),
        "noisy": "; ".join(quality.noisy),
        "bridged": "; ".join(map("-".join, quality.bridged)),
        "mains_hz": quality.mains[0] if quality.mains else np.nan,
        "mains_db": quality.mains[1] if quality.mains else np.nan,
        "skew_ms": 1e3 * max(quality.skew.values(), default=np.nan),
    }


def spoilt_count(dropped: dict[str, int]) -> int:
    """A window that would run past the end loses no signal."""
    return sum(count for reason, count in dropped.items() if reason != PAST_THE_END)


def dropped_by_entry(windows: WindowSet) -> list[dict[str, int]]:
    assert isinstance(windows._data, StoredWindows)
    return [file.dropped for file in windows._data.files]


def _window_row(entry: Entry, used: int, dropped: int, excluded: str) -> dict[str, Any]:
    lost = dropped / (used + dropped) if used + dropped else np.nan
    return quality_row(entry, lost, excluded) | {"windows": used, "dropped": dropped}


def quality_of_windows(entries: Sequence[Entry], windows: WindowSet) -> pd.DataFrame:
    """For the commands that take labelled windows."""
    counts, rows = np.bincount(windows.table["entry"], minlength=len(entries)).tolist(), []
    for entry, used, dropped in zip(entries, counts, dropped_by_entry(windows), strict=True):
        excluded = ""
        if not used:
            excluded = "it has no labelled window"
            excluded += f" (dropped: {by_reason(dropped)})" if dropped else ""
        rows.append(_window_row(entry, used, spoilt_count(dropped), excluded))
    return quality_table(entries, rows)


def quality_of_predictions(entries: Sequence[Entry], recordings: pd.DataFrame) -> pd.DataFrame:
    """From the rows of recordings.csv."""
    facts = recordings[["windows", "dropped", "error"]].itertuples(index=False)
    rows = [
        _window_row(entry, *entry_facts) for entry, entry_facts in zip(entries, facts, strict=True)
    ]
    return quality_table(entries, rows)
