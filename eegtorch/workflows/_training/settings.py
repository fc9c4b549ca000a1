"""The settings of training, as the config groups of the same names give them."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from eegtorch._checks import check_choice, check_count, check_number, check_switch
from eegtorch._errors import InputError
from eegtorch._settings import current_run, running, unused
from eegtorch.data import PROTOCOLS, Fold, make_folds

_QUICK_STEPS, _QUICK_EPOCHS, _QUICK_LR = 400, 10, 0.01


class Schedule(NamedTuple):
    """How long and how fast a network is trained. The defaults are the usual schedule."""

    epochs: int = 25
    finish_epochs: int = 10
    patience: int = 8
    validation: float = 0.2
    lr: float = 0.004


@dataclass(frozen=True, kw_only=True)
class CrossValidation:
    """What :func:`train` holds out to score a model.

    Parameters
    ----------
    protocol : {"subjects", "loso", "groups", "within_subject", "random_windows"}
        Groups of subjects, dealt out in turn, and class by class if each has one; each subject;
        each value of ``group``; each run, with a model for each subject; or a random quarter of the
        windows.
    folds : int
        The number of groups of subjects, or of random splits. With any protocol, 0 skips
        cross-validation and fits only the final model.
    repeats : int
        Above 1, the protocol ``"subjects"`` shuffles them into folds that many times, and the
        score is the mean. With the others it has no effect.
    permutations : int
        Repeat the cross-validation on this many shuffles of the labels, for a p-value.
    shuffle_labels : bool
        Shuffle the labels for the whole run: a control that should score at chance.
    group : str, optional
        A column of the manifest or of the epochs' metadata, such as ``"site"``. A test subject's
        other recordings are left out of the training, unless the column is called ``"session"``.
    align : bool
        Calibrate each ``group`` as a whole on its unlabelled windows, instead of each subject.

    Notes
    -----
    ``"random_windows"`` puts windows of one recording on both sides of the split, and so overstates
    what to expect for a new subject or session.

    Examples
    --------
    >>> import pandas as pd
    >>> from eegtorch.workflows import CrossValidation
    >>> table = pd.DataFrame({"subject": list("aabbccdd"), "label": ["rest", "task"] * 4})
    >>> [fold.test.tolist() for fold in CrossValidation(folds=2).split(table, seed=0)]
    [[0, 1, 4, 5], [2, 3, 6, 7]]
    """

    protocol: str = "subjects"
    folds: int = 4
    repeats: int = 1
    permutations: int = 0
    shuffle_labels: bool = False
    group: str | None = None
    align: bool = False

    def __post_init__(self) -> None:
        check_choice("cv.protocol", self.protocol, PROTOCOLS)
        check_count("cv.folds", self.folds, 0)
        check_count("cv.permutations", self.permutations, 0)
        check_count("cv.repeats", self.repeats, 1)
        check_switch("cv.align", self.align)
        if not isinstance(self.group, str | None):
            raise InputError(f"cv.group is the name of one column, not {self.group!r}.")
        if not self.group and (self.align or self.protocol == "groups"):
            needs = "cv.align" if self.align else "cv.protocol=groups"
            raise InputError(f"{needs} needs cv.group, a column of the manifest such as site.")
        if self.protocol != "subjects" and self.repeats > 1:
            with nullcontext() if current_run() else running({"cv.repeats": self.repeats}):
                unused(f"cv.protocol={self.protocol} has nothing to shuffle", "cv.repeats")
            object.__setattr__(self, "repeats", 1)

    @property
    def _aligned_by(self) -> str | None:
        return self.group if self.align else None

    def split(self, table: pd.DataFrame, seed: int) -> list[Fold]:
        """Divide a table of windows into folds.

        Parameters
        ----------
        table : DataFrame
            As that of a :class:`eegtorch.data.WindowSet`, with ``subject``, ``label`` and, for
            ``"within_subject"``, ``file``; for ``"groups"``, ``group``.
        seed : int
            Fixes the shuffles of ``repeats`` and ``"random_windows"``.

        Returns
        -------
        list of (ndarray, ndarray)
            Each fold's ``train`` and ``test`` positions in the table, one repeat after another.
        """
        return make_folds(table, self.protocol, self.folds, seed, self.repeats, self.group or "")


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """How :func:`train` and :func:`finetune` fit a network.

    It is trained for up to ``epochs``, with early stopping on a ``validation`` share of the
    training subjects, then for ``finish_epochs`` on all of them. For the first five settings,
    None stands for the model's default, and ``run.json`` says what ran.

    Parameters
    ----------
    epochs : int, optional
        The most passes over the training windows in the first stage; usually 25.
    finish_epochs : int, optional
        The passes of the second stage, usually 10. It runs at half the learning rate, and only if
        subjects were held out in the first.
    patience : int, optional
        The epochs without a better validation loss after which the first stage stops; usually 8.
    validation : float, optional
        The fraction of the training subjects that stops it, from 0 to below 1; usually 0.2. No one
        is held out if there are under three, or in a cohort under three of a class.
    lr : float, optional
        The learning rate, unless the ``optimizer`` has its own; usually 0.004.
    batch_size : int
        Windows in a batch; under DDP, for each process.
    mirror : bool
        Add each recording with its hemispheres swapped, where the data set says what that does to
        the classes.
    workers : int
        Loading processes.
    checkpoint_seconds : float
        The time between the checkpoints from which a stopped run resumes.
    global_batch_size : int, optional
        Under DDP, the windows in a batch for all processes together, instead of
        ``batch_size``.
    solver : {"newton", "adam"}
        ``"newton"`` takes each penalised logistic regression to its optimum, without epochs or
        batches. With ``"adam"`` they are trained like the other heads.
    quick : bool
        A time-course branch that is all there is left to train takes a shorter schedule, unless
        you have given one of the first five settings.
    optimizer : optional
        A ``_target_`` config, a class, a function of the parameters, or an optimiser to imitate;
        by default Adam. It gets ``lr`` and ``weight_decay`` if it leaves them open.
    scheduler : optional
        The same, as a function of the optimiser; False for a constant rate. By default the rate
        warms up and then falls along a cosine. ``total_steps``, ``T_max`` and ``max_lr`` are
        filled in if they are left open. A config may also hold Lightning's ``interval``,
        ``frequency`` and ``monitor``.
    loss : optional
        A config, a class, a module, or a function of logits and labels; by default the
        cross-entropy. The classes are balanced in a loss that has a ``reduction`` and no ``weight``
        of its own, and any other is used as it is. For a ``target`` it takes predicted and true
        standard scores, both ``(windows,)``, and is by default half their squared difference.
    weight_decay : float, optional
        That of the optimiser, which is then AdamW by default.
    cuda_graph : bool
        On a GPU, launch each step's forward and backward pass as one CUDA graph, where that is
        known to be safe.
    processes : int, optional
        On a CPU, how many of :func:`train`'s fits run side by side, with a thread each. By default
        one for each core, up to 8, for a built-in model that takes gradient steps on 500 windows or
        more.
    temperature : bool
        Divide a classifier's logits by a temperature, so that it is right as often as it states.
        That is found on training subjects alone, by further fits on halves of them. Those also let
        a calibration be corrected for few or lopsided trials.

    Notes
    -----
    Under ``"newton"``, a model that is only a logistic regression, such as ``"tangent"`` or
    ``"band_power"``, takes no gradient steps. A warning names the settings that it cannot use.

    Examples
    --------
    >>> from eegtorch.workflows import Fitting
    >>> fit = Fitting(epochs=40, validation=0, global_batch_size=64)
    >>> fit.batch_for_each(4)
    16
    """

    epochs: int | None = None
    finish_epochs: int | None = None
    patience: int | None = None
    validation: float | None = None
    lr: float | None = None
    batch_size: int = 64
    mirror: bool = True
    workers: int = 0
    checkpoint_seconds: float = 30.0
    global_batch_size: int | None = None
    solver: str = "newton"
    quick: bool = True
    optimizer: Any = None
    scheduler: Any = None
    loss: Any = None
    weight_decay: float | None = None
    cuda_graph: bool = True
    processes: int | None = None
    temperature: bool = True

    def __post_init__(self) -> None:
        check_choice("fit.solver", self.solver, ["newton", "adam"])
        check_switch("fit.quick", self.quick)
        check_switch("fit.cuda_graph", self.cuda_graph)
        check_switch("fit.temperature", self.temperature)
        schedule = self._schedule()
        for key, least in {"epochs": 1, "finish_epochs": 0, "patience": 1}.items():
            check_count(f"fit.{key}", getattr(schedule, key), least)
        check_count("fit.batch_size", self.batch_size, 2)
        check_count("fit.workers", self.workers, 0)
        if self.global_batch_size is not None:
            check_count("fit.global_batch_size", self.global_batch_size, 2)
        if self.processes is not None:
            check_count("fit.processes", self.processes, 1)
        if self.weight_decay is not None:
            check_number("fit.weight_decay", self.weight_decay)
        if not isinstance(schedule.lr, int | float) or not schedule.lr > 0:
            raise InputError(f"fit.lr must be a number above 0, not {self.lr!r}.")
        if not isinstance(schedule.validation, int | float) or not 0 <= schedule.validation < 1:
            raise InputError(f"fit.validation is a fraction from 0 to 1, not {self.validation!r}.")

    def _stated(self) -> dict[str, Any]:
        values = {key: getattr(self, key) for key in Schedule._fields}
        return {key: value for key, value in values.items() if value is not None}

    def _schedule(self, wave_batches: int | None = None) -> Schedule:
        """``wave_batches`` are those of an epoch, if only a time-course branch is trained."""
        usual = Schedule(**self._stated())
        if wave_batches is None or self._stated() or not self.quick:
            return usual
        epochs = max(_QUICK_EPOCHS, math.ceil(_QUICK_STEPS / max(wave_batches, 1)))
        if epochs >= usual.epochs:  # few windows need every epoch
            return usual
        return Schedule(epochs=epochs, validation=0, lr=_QUICK_LR)

    def batch_for_each(self, processes: int) -> int:
        """Give the size of one process's batch.

        Parameters
        ----------
        processes : int
            How many train a network together. It must divide ``global_batch_size``, if that is set.

        Returns
        -------
        int
            Its part of ``global_batch_size``, or else ``batch_size``.
        """
        if self.global_batch_size is None:
            return self.batch_size
        size, rest = divmod(self.global_batch_size, processes)
        if rest or size < 2:
            raise InputError(
                f"fit.global_batch_size={self.global_batch_size} cannot be divided evenly between "
                f"{processes} processes, with 2 windows or more for each."
            )
        return size
