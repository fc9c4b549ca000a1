"""Each subject's values, with what chance gives in their own signals taken out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eegtorch import stats
from eegtorch.functional import MEASURES
from eegtorch.workflows._analysis.comparison.testing import PANEL, Sample, panels_of
from eegtorch.workflows._analysis.levels import N_LEVELS

DRAWS = 2  # of each recording without its coupling
_LEAST_ROOM = 1e-3


def is_coupling(index: pd.DataFrame) -> np.ndarray:
    """A graph measure, which follows its measure's name after a space, is one too."""
    return np.array(
        [name not in MEASURES or MEASURES[name].is_coupling for name in index["measure"]]
    )


def _share_beyond(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    return (values - floors) / (1 - np.minimum(values, floors)).clip(_LEAST_ROOM)


def debiased(name: str, values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """What ``values`` have beyond ``floors``. Swapping the two turns only the sign.

    So without coupling the result lies evenly around 0, whatever the spectrum. And as chance adds
    less to strong coupling than to none, less is taken from it.
    """
    bias = MEASURES[name].bias
    if bias == "square":
        squared = _share_beyond(values**2, floors**2)
        return np.sign(squared) * np.sqrt(abs(squared))
    return _share_beyond(values, floors) if bias == "share" else values - floors


def rebiased(name: str, excess: np.ndarray, floor: float) -> np.ndarray:
    """The inverse: what would be measured above this floor."""
    bias = MEASURES[name].bias
    if bias == "square":
        return np.sqrt((floor**2 + excess * abs(excess) * (1 - floor**2)).clip(0))
    return floor + excess * (1 - floor if bias == "share" else 1)


@dataclass(frozen=True, eq=False)
class Values:
    """Arrays end with the features. ``excess`` starts with the draws, and ``levels`` with the
    fields of ``Levels``. What is no coupling has no floor, and is its own excess.
    """

    measured: np.ndarray
    floor: np.ndarray
    excess: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, index: pd.DataFrame, drawn: np.ndarray, levels: np.ndarray) -> "Values":
        """``drawn`` starts with the measured values, and goes on with the floors."""
        measured, floors = drawn[0], drawn[1:]
        excess = np.repeat(measured[None], DRAWS, 0)
        for name, rows in index.groupby("measure").indices.items():
            if MEASURES[str(name)].is_coupling:
                excess[..., rows] = debiased(str(name), measured[..., rows], floors[..., rows])
        return cls(measured, floors.mean(0), excess, levels)

    def packed(self) -> np.ndarray:
        return np.concatenate([self.measured[None], self.floor[None], self.levels, self.excess])

    @classmethod
    def unpacked(cls, rows: np.ndarray) -> "Values":
        levels, excess = np.split(rows[2:], [N_LEVELS])
        return cls(measured=rows[0], floor=rows[1], levels=levels, excess=excess)


@dataclass(frozen=True, eq=False)
class Measurement:
    """Each side's values for (subjects, features). ``debias`` says which of them are tested."""

    index: pd.DataFrame
    sides: tuple[Values, ...]
    debias: bool

    @property
    def measured(self) -> Sample:
        return Sample(self.index, tuple(side.measured for side in self.sides))

    @property
    def floors(self) -> Sample:
        return Sample(self.index, tuple(side.floor for side in self.sides))

    @property
    def debiased(self) -> Sample:
        return Sample(self.index, tuple(side.excess.mean(0) for side in self.sides))

    @property
    def tested(self) -> Sample:
        return self.debiased if self.debias else self.measured

    def level(self, kind: int) -> Sample:
        return Sample(self.index, tuple(side.levels[kind] for side in self.sides))

    def medians(self) -> "Measurement":
        """Each subject's median over the pairs or channels of each panel, in each draw.

        The median of a mean over draws would lie below 0, by an amount that follows the spectrum.
        """
        panels = panels_of(self.index)
        index = self.index.loc[[rows[0] for rows in panels], [*PANEL, "feature"]]
        sides = []
        for side in self.sides:
            by_feature = np.moveaxis(side.packed(), -1, 0)
            medians = [stats.quartiles(by_feature[rows])[1] for rows in panels]
            sides.append(Values.unpacked(np.stack(medians, -1)))
        return replace(self, index=index.reset_index(drop=True), sides=tuple(sides))
