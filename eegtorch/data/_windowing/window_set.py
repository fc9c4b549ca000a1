"""The labelled windows of a whole corpus."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from eegtorch._errors import InputError
from eegtorch._wording import LOG, SEE_INSPECT, by_reason, listed
from eegtorch.data._corpus import Corpus, natural_key
from eegtorch.data._preprocessing.rejection import threshold_advice
from eegtorch.data._windowing.artefact_signs import Signs
from eegtorch.data._windowing.cache import WindowCache
from eegtorch.data._windowing.copies import MOST_VALUES, Copies
from eegtorch.data._windowing.shared_filters import sharing_beamformers
from eegtorch.data._windowing.splits import is_continuous
from eegtorch.data._windowing.window_file import StoredWindows, WindowFile
from eegtorch.data._windowing.windows import Pipeline, why_epochs_do_not_fit

_UNLABELLED, _TWO_CLASSES, _REPEATED = "no labelled cue", "cues of two classes", "repeated cue"


@dataclass(frozen=True, eq=False)
class WindowSet(Dataset[tuple[Tensor, Tensor]]):
    """The labelled windows of a corpus, as :func:`load_windows` returns them.

    The samples stay on disk until they are taken. It serves as a torch data set: an item is a
    float32 ``(channels, times)`` window in volts, and its index in ``classes``. A slice or a list
    of rows gives a batch.

    Attributes
    ----------
    table : DataFrame
        A row for each window: ``entry`` (its index in the corpus), ``file``, ``subject``,
        ``onset`` in seconds and ``label``.
    pipeline : Pipeline
        The one that made them, with its channels, skew, rate and cues fixed.
    dropped : dict of str to int
        The number of lost windows, by reason.
    classes : tuple of str
        The labels, in the order of their indices.
    copies : str
        A warning if two subjects have the same samples; else empty.
    cue_events : dict of str to list of str
        For each cue that was found, the names of the events that it means.

    Notes
    -----
    A subject's windows resemble each other, so a random split of the rows overstates a score.
    Split by ``table["subject"]``, as :class:`WindowDataModule` does.

    Examples
    --------
    >>> from eegtorch.data import Pipeline, load_windows, simulated
    >>> windows = load_windows(simulated("stress", subjects=2, seconds=8), Pipeline())
    >>> x, label = windows[2]
    >>> len(windows), x.shape, windows.classes[label]
    (8, torch.Size([19, 1024]), 'arithmetic')
    """

    table: pd.DataFrame = field(repr=False)
    pipeline: Pipeline
    dropped: dict[str, int]
    _data: StoredWindows | np.ndarray = field(repr=False)
    _cache: WindowCache | None = field(default=None, repr=False)  # keeps its files
    classes: tuple[str, ...] = ()
    copies: str = field(default="", repr=False)
    cue_events: dict[str, list[str]] = field(default_factory=dict, repr=False)

    @cached_property
    def labels(self) -> np.ndarray:
        """``(windows,)``: each one's index in ``classes`` as int64, or its target as float32."""
        if is_continuous(self.table):
            return self.table["label"].to_numpy(np.float32)
        names = self.classes or sorted(set(self.table["label"]), key=natural_key)
        return self.table["label"].map(list(names).index).to_numpy(np.int64)

    def __getitem__(self, rows: Any) -> tuple[Tensor, Tensor]:
        rows = rows if isinstance(rows, slice) else np.asarray(rows)
        return torch.tensor(self._data[rows]), torch.tensor(self.labels[rows])

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Read some of the windows into memory.

        Parameters
        ----------
        rows : ndarray of int
            ``(rows,)`` positions in ``table``.

        Returns
        -------
        ndarray
            A new float32 ``(rows, channels, times)``, in volts.
        """
        return self._data[rows]


def _copies(corpus: Corpus, files: Sequence[WindowFile]) -> str:
    copies = Copies()
    for entry, file in zip(corpus.entries, files, strict=True):
        if file.onsets:
            count = max(1, MOST_VALUES // math.prod(file.shape[1:]))
            copies.add(entry, StoredWindows([file])[np.arange(min(count, len(file.onsets)))])
    if not (described := copies.described()):
        return ""
    return f"{described} Until then, scores on held-out subjects are too high."


def _labelled_once(
    onsets: Sequence[float], labels: Sequence[str | None]
) -> tuple[list[int], Counter[str]]:
    """The windows to keep, and why the others go. Cues at one sample give the same samples."""
    alike: dict[float, list[int]] = {}
    for k, label in enumerate(labels):
        if label is not None:
            alike.setdefault(onsets[k], []).append(k)
    labelled, lost = [], Counter({_UNLABELLED: labels.count(None)})
    for rows in alike.values():
        if len({labels[k] for k in rows}) > 1:
            lost[_TWO_CLASSES] += len(rows)
        else:
            labelled.append(rows[0])
            lost[_REPEATED] += len(rows) - 1
    return labelled, lost


def _cue_events(files: Sequence[WindowFile]) -> dict[str, list[str]]:
    events: dict[str, set[str]] = {}
    for file in files:
        for cue, names in (file.cue_events or {}).items():
            events.setdefault(cue, set()).update(names)
    return {cue: sorted(names) for cue, names in events.items()}


def _nothing_left(corpus: Corpus, pipeline: Pipeline, dropped: Counter[str]) -> InputError:
    first = corpus.entries[0]
    if misfit := why_epochs_do_not_fit(first.read(), pipeline.windowing):
        return InputError(f"No window fits into {first.name}: {misfit}. Shorten the windows.")
    if _UNLABELLED in dropped:
        present = listed(sorted({event.name for event in corpus.entries[0].read().events}))
        cause = (
            f"the cues {', '.join(pipeline.windowing.cues) or '(none)'} label nothing, and "
            f"{corpus.entries[0].name} has the events {present or '(none)'}"
        )
    elif dropped:
        advice = threshold_advice(dropped, pipeline.preprocessing).removesuffix(".")
        advice = advice or "Check the windows and preprocess settings"
        cause = f"all were dropped: {by_reason(dropped)}. {advice}"
    else:
        cause = f"no recording lasts {pipeline.windowing.duration:g} s; shorten windows.duration"
    return InputError(f"{corpus.name} gives no labelled window: {cause}. {SEE_INSPECT}")


def load_windows(
    corpus: Corpus,
    pipeline: Pipeline,
    *,
    cache: str | Path | None = None,
    cache_limit_gb: float | None = None,
    on_entry: Callable[[], None] | None = None,
) -> WindowSet:
    """Prepare the labelled windows of every entry, and keep them on disk.

    Entries are taken one at a time, so memory follows the largest recording and not the corpus.

    Parameters
    ----------
    corpus : Corpus
        The recordings and their labels. Windows without a label are dropped.
    pipeline : Pipeline
        What it leaves open is fixed by :meth:`Pipeline.settled`.
    cache : str or Path, optional
        A folder for the windows, where a later call finds those whose file and settings are
        unchanged. Without one they go to a temporary folder.
    cache_limit_gb : float, optional
        The size of ``cache`` in gigabytes, beyond which the windows that no run has used for the
        longest time make room.
    on_entry : callable, optional
        Called without arguments after each entry, to show progress.

    Returns
    -------
    WindowSet
        In the order of the entries and of time.

    Examples
    --------
    >>> from eegtorch.data import Pipeline, Windowing, load_windows, simulated
    >>> corpus = simulated("stress", subjects=2, seconds=8)
    >>> windows = load_windows(corpus, Pipeline(windowing=Windowing(duration=2)), cache="cache")
    >>> own = windows.table.query("subject == 'sim02' and label == 'rest'")
    >>> windows.take(own.index.to_numpy()).shape
    (4, 19, 512)
    """
    return load_with_signs(corpus, pipeline, cache, on_entry, False, cache_limit_gb)[0]


def load_with_signs(
    corpus: Corpus,
    pipeline: Pipeline,
    cache: str | Path | None,
    on_entry: Callable[[], None] | None,
    with_signs: bool,
    cache_limit_gb: float | None = None,
) -> tuple[WindowSet, Signs]:
    """Also the artefact signs that all recordings have, while each is open anyway."""
    pipeline, store = pipeline.settled(corpus), WindowCache(cache, cache_limit_gb)
    files, rows, places, signs, first = [], [], [], [], 0
    dropped: Counter[str] = Counter()
    for index, entry in enumerate(sharing_beamformers(corpus.entries, pipeline.preprocessing)):
        file, file_signs = store.windows(entry, pipeline, with_signs)
        files.append(file)
        middles = np.add(file.onsets, pipeline.windowing.duration / 2)
        labels = list(map(entry._label_at, middles, file.cues))
        labelled, lost = _labelled_once(file.onsets, labels)
        dropped += Counter(file.dropped) + lost
        places += [first + k for k in labelled]
        if labelled:
            signs.append({key: values[labelled] for key, values in file_signs.items()})
        first += len(labels)
        rows += [(index, entry.name, entry.subject, file.onsets[k], labels[k]) for k in labelled]
        if on_entry:
            on_entry()
    if not store.trim():
        LOG.warning(
            "The windows in use exceed cache_limit_gb; the cache shrinks when they are done."
        )
    if not rows:
        raise _nothing_left(corpus, pipeline, dropped)
    if copies := _copies(corpus, files):
        LOG.warning("%s", copies)
    used = {cue for file in files for cue in file.cues}
    unused = [cue for cue in pipeline.windowing.cues if cue not in used]
    if unused and not any(entry.trial_labels for entry in corpus.entries):
        LOG.warning("No window follows the cue %s. %s", ", ".join(unused), SEE_INSPECT)
    table = pd.DataFrame(rows, columns=["entry", "file", "subject", "onset", "label"])
    if corpus.target is not None:
        table["label"] = table["label"].astype(float)
    stored = StoredWindows(files, places)
    shared = sorted(set(signs[0]).intersection(*signs))
    joined = {key: np.concatenate([file_signs[key] for file_signs in signs]) for key in shared}
    windows = WindowSet(
        table, pipeline, dict(dropped), stored, store, corpus.classes, copies, _cue_events(files)
    )
    return windows, joined
