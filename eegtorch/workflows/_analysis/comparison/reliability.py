"""How well each marker repeats: between the halves of a recording, and between sessions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eegtorch import stats
from eegtorch.functional import MEASURES
from eegtorch.workflows._analysis.comparison.bias import Measurement
from eegtorch.workflows._analysis.comparison.design import Design


def _by_side(repeats: Sequence[Measurement]) -> list[np.ndarray]:
    """Each side's (subjects, repeats, markers). Power is skewed, so it counts by its logarithm."""
    names = repeats[0].index["measure"]
    is_power = np.array([name in MEASURES and MEASURES[name].is_power for name in names])
    sides = [
        np.stack(side_repeats, 1)
        for side_repeats in zip(*(r.tested.sides for r in repeats), strict=True)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        return [np.where(is_power, np.log(values), values) for values in sides]


def _mean_over_sides(values: Sequence[np.ndarray], design: Design) -> np.ndarray:
    """Pooling the subjects instead would count the groups' difference as reliability."""
    weights = np.array(list(map(len, design.subjects)))[:, None] * ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return (weights * np.nan_to_num(values)).sum(0) / weights.sum(0)


def reliability_columns(
    halves: Sequence[Measurement], sessions: Sequence[Measurement], design: Design
) -> dict[str, Any]:
    """Of the markers as they are tested."""
    columns: dict[str, Any] = {}
    if halves:
        each = [stats.split_half(side[:, 0], side[:, 1]) for side in _by_side(halves)]
        columns["reliability"] = _mean_over_sides(each, design)
        columns |= {f"reliability{end}": r for end, r in zip(design.ends, each, strict=True)}
    if sessions:
        iccs = [stats.icc(side) for side in _by_side(sessions)]
        columns["icc"] = _mean_over_sides([icc.icc for icc in iccs], design)
        for end, icc in zip(design.ends, iccs, strict=True):
            columns |= {f"icc{end}": icc.icc, f"icc_low{end}": icc.low, f"icc_high{end}": icc.high}
    return columns
