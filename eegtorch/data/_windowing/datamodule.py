"""Batches for Lightning: of raw windows, or of cached features."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from eegtorch._checks import as_list, check_choice, check_count, check_number, check_switch
from eegtorch._errors import InputError
from eegtorch._settings import tracked, unused
from eegtorch._wording import LOG
from eegtorch.data._corpus import Corpus
from eegtorch.data._datasets.inputs import as_corpus
from eegtorch.data._windowing.batches import Batches, ExactBatches, SubjectBatches
from eegtorch.data._windowing.loader import ScriptlessLoader
from eegtorch.data._windowing.splits import held_out_subjects
from eegtorch.data._windowing.window_set import WindowSet, load_windows
from eegtorch.data._windowing.windows import Pipeline

_NO_LABEL = ""


class _Rows(Dataset[tuple[Any, Tensor]]):
    """Also indexed by a whole batch, which is one gather instead of one for each window."""

    def __init__(self, source: "_DataModule", rows: Any) -> None:
        self.source, self.rows = source, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> tuple[Any, Tensor]:
        return self.source._take(self.rows[index])


class _DataModule(LightningDataModule):
    """The order of the batches depends on the seed and the epoch alone."""

    _mixed_batches: type[Batches] = Batches
    _loader_kind: type[DataLoader[Any]] = DataLoader
    _device: torch.device | None = None  # of data that needs neither workers nor copies

    def __init__(self, batch_size: int, by_subject: bool, seed: int, workers: int) -> None:
        super().__init__()
        self.batch_size, self.by_subject = batch_size, by_subject
        self.seed, self.workers = seed, workers

    def __getstate__(self) -> dict[str, Any]:
        """A loader's worker needs the data, and cannot be sent a running trainer."""
        return vars(self) | {"trainer": None}

    def _take(self, rows: np.ndarray) -> tuple[Any, Tensor]:
        raise NotImplementedError

    def _subjects(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @property
    def _training_batches(self) -> int:
        return len(self.train_dataloader())

    @property
    def _validates(self) -> bool:
        loader = self.val_dataloader()
        return isinstance(loader, DataLoader) and len(loader.dataset) > 0  # type: ignore[arg-type]

    def _loader(self, rows: np.ndarray, size: int, seed: int | None) -> DataLoader[Any]:
        trainer = self.trainer
        place = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        batches = (
            SubjectBatches(self._subjects(rows), size, seed, *place)
            if self.by_subject
            else self._mixed_batches(len(rows), size, seed, *place)
        )
        if trainer:
            # Lightning starts the loader before it announces the epoch, which matters on resuming.
            batches.set_epoch(trainer.fit_loop.epoch_progress.current.ready)
        batches.counts_epochs, batches.device = not trainer, self._device
        on_host = self._device is None
        return self._loader_kind(
            _Rows(self, rows if on_host else torch.tensor(rows, device=self._device)),
            batch_size=None,
            sampler=batches,
            num_workers=self.workers * on_host,
            persistent_workers=on_host and self.workers > 0,
            pin_memory=on_host
            and trainer is not None
            and trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),  # leaves the global random state to the model
        )


class FeatureDataModule(_DataModule):
    """Serves rows of tensors, which may be mapped or on a GPU; by subject, given ``groups``."""

    _loader_kind = ScriptlessLoader

    def __init__(
        self,
        features: Mapping[str, Tensor],
        labels: np.ndarray,
        train: np.ndarray,
        validation: np.ndarray,
        *,
        batch_size: int,
        seed: int,
        workers: int = 0,
        groups: np.ndarray | None = None,
    ) -> None:
        super().__init__(batch_size, groups is not None, seed, workers)
        like = next(iter(features.values()))
        self._device = None if like.is_cpu else like.device
        self.features, self.labels = features, torch.tensor(labels, device=like.device)
        self.groups = groups
        self.train, self.validation = train, validation

    def _take(self, rows: np.ndarray) -> tuple[dict[str, Tensor], Tensor]:
        # A copy by torch is always aligned alike, and the last bits of a product depend on that.
        index = torch.as_tensor(rows)
        features = {name: table.index_select(0, index) for name, table in self.features.items()}
        return features, self.labels[index]

    def _subjects(self, rows: np.ndarray) -> np.ndarray:
        assert self.groups is not None
        return self.groups[rows]

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.train, self.batch_size, self.seed)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.validation, 4 * self.batch_size, None)


def _with_or_without_labels(source: Any, labelled: bool | None, cues: Sequence[str]) -> Corpus:
    """Without labels, all windows are of one class, whose name is empty."""
    if labelled is not None:
        check_switch("labelled", labelled)
    if labelled is not False:
        try:
            return as_corpus(source, labelled=True, cues=cues)
        except InputError:
            if labelled or cues or as_corpus(source).classes:
                raise
        LOG.warning("The recordings have no labels; if that is intended, give labelled=False.")
    corpus = as_corpus(source, labelled=False)
    entries = tuple(replace(entry, label=_NO_LABEL, cue_labels={}) for entry in corpus.entries)
    return replace(corpus, entries=entries, classes=(_NO_LABEL,), mirror_classes=None)


class WindowDataModule(_DataModule):
    """Serve Lightning batches of raw windows and class indices, split by subject.

    A batch is float32 ``(windows, channels, times)`` and int64 ``(windows,)``. The attributes are
    known at once, to build a network from; the recordings are prepared on first use.

    Parameters
    ----------
    corpus : Corpus or other input
        Whatever :func:`as_corpus` takes.
    pipeline : Pipeline, optional
        The preprocessing and the windows.
    labelled : bool, optional
        With False, labels are not read, every window is served and each class index is -1, as for
        pretraining. By default that holds for input without labels, cues or named epochs.
    batch_size : int
        Windows in a batch, for each process.
    validation : float or sequence of str
        A fraction of the subjects, or their names. A cohort is split class by class.
    test : float or sequence of str
        The same, for ``Trainer.test`` and ``Trainer.predict``.
    by_subject : bool
        Fill each batch from one subject, for layers that normalise by subject. A training batch
        then has at least ``batch_size`` windows and at least 32, if the subject has as many. Other
        batches hold a whole subject, up to 1,023 windows. It is refused if each subject has one
        label, which such layers would erase.
    scale : float
        A factor for the windows, which are in volts. Most networks learn better with 1e5.
    seed : int
        Fixes the split and the order.
    workers : int
        Loading processes.
    cache : str or Path, optional
        A folder that keeps the prepared windows for later runs, and for all processes.
    cache_limit_gb : float, optional
        Its size in gigabytes, beyond which the windows used longest ago are removed.

    Attributes
    ----------
    ch_names : tuple of str
        The windows' channels.
    n_channels : int
        Their number.
    n_times : int
        The samples in a window.
    sfreq : float
        Their rate in Hz.
    classes : tuple of str
        The labels, in the order of their indices; none if the windows have none.
    n_classes : int
        Their number.

    Examples
    --------
    >>> from eegtorch.data import WindowDataModule, simulated
    >>> corpus = simulated("stress", subjects=3, seconds=8)
    >>> data = WindowDataModule(corpus, batch_size=4, validation=["sim03"], scale=1e5)
    >>> data.subjects
    {'train': ['sim01', 'sim02'], 'val': ['sim03'], 'test': []}
    >>> x, labels = next(iter(data.train_dataloader()))
    >>> x.shape, labels.shape
    (torch.Size([4, 19, 1024]), torch.Size([4]))
    """

    _mixed_batches = ExactBatches

    @tracked
    def __init__(
        self,
        corpus: Any,
        *,
        pipeline: Pipeline | None = None,
        labelled: bool | None = None,
        batch_size: int = 64,
        validation: float | Sequence[str] = 0.2,
        test: float | Sequence[str] = 0.0,
        by_subject: bool = False,
        scale: float = 1.0,
        seed: int = 0,
        workers: int = 0,
        cache: str | Path | None = None,
        cache_limit_gb: float | None = None,
    ) -> None:
        super().__init__(batch_size, by_subject, seed, workers)
        for name, least in {"batch_size": 1, "seed": 0, "workers": 0}.items():
            check_count(name, getattr(self, name), least)
        check_switch("by_subject", by_subject)
        check_number("scale", scale)
        pipeline = pipeline or Pipeline()
        self.corpus = _with_or_without_labels(corpus, labelled, pipeline.windowing.cues)
        if self.corpus.target is not None:
            raise InputError(
                "WindowDataModule serves classes. For a number, use eegtorch.train, or the data "
                "set that load_windows gives."
            )
        self.labelled = self.corpus.classes != (_NO_LABEL,)
        if cache is None:
            unused("no cache is kept", "cache_limit_gb")
        if by_subject and self.labelled and self.corpus.label_level == "subject":
            raise InputError(
                "Each subject has one label, which normalising by subject would erase; "
                "leave by_subject out."
            )
        self._held_out = {
            "test": self._named("test", test),
            "val": self._named("validation", validation),
        }
        self.pipeline, self.scale, self.cache = pipeline.settled(self.corpus), scale, cache
        self.cache_limit_gb = cache_limit_gb
        steps = self.pipeline.preprocessing
        self.classes = self.corpus.classes if self.labelled else ()
        assert steps.sfreq is not None
        self.ch_names, self.sfreq = steps._output_names, steps.sfreq
        self.n_channels, self.n_classes = len(self.ch_names), len(self.classes)
        self.n_times = round(self.pipeline.windowing.duration * self.sfreq)

    def _named(self, key: str, given: Any) -> float | list[str]:
        if not isinstance(given, str | Sequence):
            check_number(f"{key}, as a fraction of the subjects,", given, 0, 0.99)
            return float(given)
        for name in as_list(given):
            check_choice(f"{key} subject", str(name), self.corpus.subjects)
        return list(map(str, as_list(given)))

    @cached_property
    def windows(self) -> WindowSet:
        """The :class:`WindowSet` of all subjects, without ``scale``."""
        return load_windows(
            self.corpus, self.pipeline, cache=self.cache, cache_limit_gb=self.cache_limit_gb
        )

    @cached_property
    def rows(self) -> dict[str, np.ndarray]:
        """The positions in ``windows`` of what is in "train", "val" and "test"."""
        table, rows = self.windows.table, {}
        left = np.arange(len(table))
        # Names first, so that a share never draws a subject who is named.
        for part, given in sorted(self._held_out.items(), key=lambda i: isinstance(i[1], float)):
            if isinstance(given, float):
                share = (
                    given
                    * table["subject"].nunique()
                    / max(table["subject"].iloc[left].nunique(), 1)
                )
                given = held_out_subjects(table.iloc[left], share, self.seed, fewest=2)
                if share and not given:
                    raise InputError(
                        f"There are too few subjects to hold some out for {part}; add subjects, "
                        "name them, or set validation=0 and test=0."
                    )
            rows[part] = np.flatnonzero(table["subject"].isin(given))
            if not np.isin(rows[part], left).all():
                raise InputError("validation and test must not share a subject.")
            left = np.setdiff1d(left, rows[part])
        if lacking := set(self.classes) - set(table["label"].iloc[left]):
            raise InputError(f"No training subject is left with the class {min(lacking)!r}.")
        return {"train": left, "val": rows["val"], "test": rows["test"]}

    @property
    def subjects(self) -> dict[str, list[str]]:
        """The names of the subjects in "train", "val" and "test"."""
        return {part: list(dict.fromkeys(self._subjects(rows))) for part, rows in self.rows.items()}

    @property
    def class_counts(self) -> np.ndarray:
        """The number of training windows in each class, as ``(classes,)``."""
        labels = self.windows.labels[self.rows["train"]]
        return np.bincount(labels, minlength=self.n_classes)[: self.n_classes]

    def prepare_data(self) -> None:
        """Fill the ``cache``, if there is one, so that the other processes find it ready."""
        if self.cache is not None:
            self.setup()

    def setup(self, stage: str | None = None) -> None:
        """Prepare the windows and split them, unless that is done.

        Parameters
        ----------
        stage : str, optional
            Lightning's stage. ``"test"`` and ``"predict"`` need test subjects.
        """
        if stage in ("test", "predict") and not len(self.rows["test"]):
            raise InputError("There are no test subjects; give WindowDataModule test=.")
        _ = self.rows

    def _take(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        x, labels = self.windows[rows]
        return x.mul_(self.scale), labels if self.labelled else torch.full_like(labels, -1)

    def _subjects(self, rows: np.ndarray) -> np.ndarray:
        return self.windows.table["subject"].to_numpy()[rows]

    def train_dataloader(self) -> DataLoader[Any]:
        """Load the training windows.

        Returns
        -------
        DataLoader
            Shuffled, in an order that depends on the seed and the epoch alone.
        """
        return self._loader(self.rows["train"], self.batch_size, self.seed)

    def val_dataloader(self) -> Any:
        """Load the validation windows.

        Returns
        -------
        DataLoader or list
            Unshuffled; an empty list if there are no validation subjects.
        """
        rows = self.rows["val"]
        return self._loader(rows, self.batch_size, None) if len(rows) else []

    def test_dataloader(self) -> DataLoader[Any]:
        """Load the test windows.

        Returns
        -------
        DataLoader
            Unshuffled.
        """
        return self._loader(self.rows["test"], self.batch_size, None)

    def predict_dataloader(self) -> DataLoader[Any]:
        """Load the test windows for ``Trainer.predict``.

        Returns
        -------
        DataLoader
            That of :meth:`test_dataloader`, labels included.
        """
        return self.test_dataloader()
