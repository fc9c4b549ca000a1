"""Load a labelled corpus for training, and say what it holds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._errors import InputError
from eegtorch._settings import warned_of
from eegtorch._wording import LOG, by_reason, counted, listed
from eegtorch.data import (
    Corpus,
    Pipeline,
    Signs,
    WindowSet,
    cell_in,
    cells_of,
    load_with_signs,
    look_like_a_scale,
    threshold_advice,
    warn_of_caps,
)
from eegtorch.workflows._shared.progress import progress_bar
from eegtorch.workflows._shared.quality import dropped_by_entry, what_was_analysed


def _emptied_by_threshold(windows: WindowSet) -> str:
    """Nothing, unless a fixed threshold has left some recordings without a window."""
    steps, used = windows.pipeline.preprocessing, set(windows.table["entry"])
    emptied = [dropped for k, dropped in enumerate(dropped_by_entry(windows)) if k not in used]
    advice = [text for dropped in emptied if (text := threshold_advice(dropped, steps))]
    return (
        f"No window is left of {counted(len(advice), 'recording')}. {advice[0]}" if advice else ""
    )


def load_labelled(
    corpus: Corpus,
    pipeline: Pipeline,
    cache: str | Path | None,
    with_signs: bool = False,
    cache_limit_gb: float | None = None,
) -> tuple[WindowSet, Signs]:
    warn_of_caps(pipeline.preprocessing, corpus)
    with progress_bar("reading", len(corpus.entries)) as advance:
        windows, signs = load_with_signs(
            corpus, pipeline, cache, advance, with_signs, cache_limit_gb
        )
    table = windows.table
    if emptied := _emptied_by_threshold(windows):  # Now, as too few subjects end in an error.
        LOG.warning("%s", emptied)
    if corpus.target is not None:
        _add_classes(corpus, table)
        return windows, signs
    absent = [name for name in corpus.classes if name not in set(table["label"])]
    if absent:
        advice = threshold_advice(windows.dropped, windows.pipeline.preprocessing)
        raise InputError(
            f"No window has the class {absent[0]!r}; check the labels and windows.duration. "
            f"{advice}".strip()
        )
    return windows, signs


def _add_classes(corpus: Corpus, table: pd.DataFrame) -> None:
    """Beside a number, the diagnosis or other label that its recording has."""
    for column in ("label", "diagnosis", "group", "class"):
        classes = [cell_in(entry, column) or "none" for entry in corpus.entries]
        if len(set(classes)) > 1 and column != str(corpus.target).casefold():
            table["class"] = np.array(classes, object)[table["entry"]]
            return


def groups_of(corpus: Corpus, column: str) -> np.ndarray:
    """Each entry's site, session or data set."""
    cells = cells_of(corpus, column, "column for cv.group")
    if "" in cells:
        raise InputError(
            f"{corpus.entries[cells.index('')].name} has no {column}, or more than one; fill it in."
        )
    spellings: dict[str, str] = {}
    for cell in cells:
        first = spellings.setdefault("".join(cell.casefold().split()).rstrip("."), cell)
        if first != cell:
            raise InputError(f"The {column} is spelt both {first!r} and {cell!r}; choose one.")
    return np.array(cells, object)


def describe_data(corpus: Corpus, windows: WindowSet) -> dict[str, Any]:
    table, classes = windows.table, corpus.classes if corpus.target is None else ()
    return {
        "name": corpus.name,
        "simulated": corpus.simulated,
        "credit": corpus.credit,
        "subjects": int(table["subject"].nunique()),
        "recordings": int(table["entry"].nunique()),
        "windows": len(table),
        "windows_by_class": {name: int((table["label"] == name).sum()) for name in classes},
        "dropped_windows": windows.dropped,
    }


def describe_windows(
    corpus: Corpus, windows: WindowSet, quality: pd.DataFrame, notes: Sequence[str]
) -> dict[str, Any]:
    """For run.json."""
    facts = what_was_analysed(corpus, quality, notes)
    facts |= {"windows": len(windows), "dropped_windows": windows.dropped}
    if corpus.target is None and corpus.label_level == "subject":
        facts["groups"] = windows.table.groupby("label")["subject"].nunique().to_dict()
    return facts


def _dead_channels(windows: WindowSet) -> list[str]:
    """Those that are flat in a recording's first and last window."""
    names, dead = np.array(windows.pipeline.preprocessing._output_names), list[str]()
    for file, rows in windows.table.groupby("file", sort=False).indices.items():
        flat = (np.ptp(windows.take(rows[[0, -1]]), axis=-1) == 0).all(0)
        dead += [f"{name} in {Path(str(file)).name}" for name in names[flat]]
    return dead


def scale_notes(corpus: Corpus) -> list[str]:
    if corpus.target is not None or not look_like_a_scale(corpus.classes):
        return []
    return [
        f"The labels are {len(corpus.classes)} different numbers, and each is taken for a class of "
        "its own. To predict the number, set target=label."
    ]


def data_notes(corpus: Corpus, windows: WindowSet) -> list[str]:
    """What a reader of the scores must know about the data."""
    notes = [windows.copies] if windows.copies else []
    if corpus.simulated:
        notes.append("The data are simulated. These figures say nothing about real people.")
    if corpus.label_level == "subject":
        notes.append("eegtorch is a research tool, not a diagnostic device.")
    notes += warned_of()
    if windows.pipeline.preprocessing.source == "lcmv":
        notes.append(
            "Each subject's beamformer is fitted to all their own EEG without its labels, for the "
            "uncalibrated score too. To predict alike, give a subject's recordings together."
        )
    if windows.pipeline.preprocessing.source:
        notes.append(
            "Regions leak into each other, so a connection that the model uses need not be one in "
            "the brain, least of all one without a lag. Lobes are ablated only if there are fewer "
            "regions than electrodes."
        )
    if windows.dropped:
        notes.append(f"Windows were dropped: {by_reason(windows.dropped)}.")
    if dead := _dead_channels(windows):
        notes.append(f"Channels without a signal, which a model can learn from: {listed(dead, 8)}.")
    if lost := [name for name in corpus.subjects if name not in set(windows.table["subject"])]:
        notes.append(f"These subjects have no usable window: {', '.join(lost)}.")
    return notes
