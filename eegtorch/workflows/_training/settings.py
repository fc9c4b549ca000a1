"""The settings of training, as the config groups of the same names give them."""

import math
from dataclasses import dataclass, replace

import pandas as pd

from eegtorch._checks import check_choice, check_count, check_switch
from eegtorch._errors import InputError
from eegtorch.data import PROTOCOLS, Fold, make_folds

_QUICK_STEPS, _QUICK_EPOCHS, _QUICK_LR = 400, 10, 0.01


@dataclass(frozen=True, kw_only=True)
class CrossValidation:
    """``folds=0`` skips it. ``shuffle_labels`` is a control that should score at chance.

    With ``repeats`` above 1, the protocol ``subjects`` shuffles them into folds that many times.
    """

    protocol: str = "subjects"
    folds: int = 4
    repeats: int = 1
    permutations: int = 0
    shuffle_labels: bool = False

    def __post_init__(self) -> None:
        check_choice("cv.protocol", self.protocol, PROTOCOLS)
        check_count("cv.folds", self.folds, 0)
        check_count("cv.permutations", self.permutations, 0)
        check_count("cv.repeats", self.repeats, 1)
        if self.protocol != "subjects":  # the others have nothing to shuffle
            object.__setattr__(self, "repeats", 1)

    def split(self, table: pd.DataFrame, seed: int) -> list[Fold]:
        return make_folds(table, self.protocol, self.folds, seed, self.repeats)


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """Up to ``epochs`` with early stopping on a ``validation`` share of the training subjects,
    then ``finish_epochs`` on all of them. ``mirror`` adds each recording with its hemispheres
    swapped, where the data set says what that does to the classes.

    Under DDP, ``batch_size`` is for each process. ``global_batch_size`` is for all instead.

    The ``solver`` "newton" takes each logistic regression to its optimum, without epochs or
    batches. With "adam" they are trained like the other heads. With ``quick``, a time-course branch
    that is all there is left to train takes a shorter schedule, unless you have set one.
    """

    epochs: int = 25
    finish_epochs: int = 10
    patience: int = 8
    validation: float = 0.2
    lr: float = 0.004
    batch_size: int = 64
    mirror: bool = True
    workers: int = 0
    checkpoint_seconds: float = 30.0
    global_batch_size: int | None = None
    solver: str = "newton"
    quick: bool = True

    def __post_init__(self) -> None:
        check_choice("fit.solver", self.solver, ["newton", "adam"])
        check_switch("fit.quick", self.quick)
        least = {"epochs": 1, "finish_epochs": 0, "patience": 1, "batch_size": 2, "workers": 0}
        for key, value in least.items():
            check_count(f"fit.{key}", getattr(self, key), value)
        if self.global_batch_size is not None:
            check_count("fit.global_batch_size", self.global_batch_size, 2)
        if not isinstance(self.lr, int | float) or not self.lr > 0:
            raise InputError(f"fit.lr must be a number above 0, not {self.lr!r}.")
        if not isinstance(self.validation, int | float) or not 0 <= self.validation < 1:
            raise InputError(f"fit.validation is a share from 0 to 1, not {self.validation!r}.")

    def shortened(self, batches: int) -> "Fitting":
        """For a time-course branch with so many ``batches`` an epoch. Few need every epoch."""
        epochs = max(_QUICK_EPOCHS, math.ceil(_QUICK_STEPS / max(batches, 1)))
        schedule = ("epochs", "finish_epochs", "patience", "validation", "lr")
        untouched = all(getattr(self, key) == getattr(Fitting, key) for key in schedule)
        if not (self.quick and untouched and epochs < self.epochs):
            return self
        return replace(self, epochs=epochs, validation=0, lr=_QUICK_LR)

    def batch_for_each(self, processes: int) -> int:
        if self.global_batch_size is None:
            return self.batch_size
        size, rest = divmod(self.global_batch_size, processes)
        if rest or size < 2:
            raise InputError(
                f"fit.global_batch_size={self.global_batch_size} cannot be divided evenly between "
                f"{processes} processes, with 2 windows or more for each."
            )
        return size
