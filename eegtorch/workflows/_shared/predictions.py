"""A model's outputs as columns of a table: class probabilities, or one number."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from eegtorch._checks import check_choice

if TYPE_CHECKING:  # The analyses need no model.
    from eegtorch.models import NetworkSpec

# What healthy people are called. "Normal" also begins the name of a disease, so it counts less.
_SURELY_HEALTHY = {"control", "controls", "healthy", "ctl", "ctrl", "hc", "hcs", "cn", "nc"}
_LIKELY_HEALTHY = {"normal", "con", "td", "hv", "unaffected", "negative", "sham", "placebo"}


def probability_columns(classes: Sequence[str]) -> list[str]:
    return [f"p_{name}" for name in classes]


def output_columns(spec: "NetworkSpec") -> list[str]:
    return ["prediction"] if spec.continuous else probability_columns(spec.classes)


def with_likeliest(table: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """Put the most probable class before the probability columns."""
    columns = probability_columns(classes)
    names = np.array(classes, dtype=object)[table[columns].to_numpy().argmax(1)]
    other = [name for name in table if name not in (*columns, "prediction")]
    return table.assign(prediction=names)[[*other, "prediction", *columns]]


def positive_class(classes: Sequence[str], given: object = None) -> str | None:
    """Of two classes, by default the one that is not the controls, or else the second."""
    if given is not None and len(classes) > 1:
        check_choice("positive class", str(given), classes)
    if len(classes) != 2:
        return None
    if given is not None:
        return str(given)

    def health(name: str) -> tuple[bool, bool]:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
        words = set(re.findall(r"[^\W\d_]+", spaced.casefold()))
        if words & {"non", "not"}:
            return False, False
        return bool(words & _SURELY_HEALTHY), bool(words & _LIKELY_HEALTHY)

    return classes[0] if health(classes[1]) > health(classes[0]) else classes[1]
