"""CSV output that a spreadsheet opens as text, never as formulas."""

import re
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def _inert(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula and not _SIGNED_NUMBER.fullmatch(value) else value


def _as_text(numbers: np.ndarray) -> np.ndarray:
    """As pandas writes floats. That is its slowest step, so each distinct one is written once."""
    places, bits = pd.factorize(numbers.view(np.int64))
    distinct = bits.view(np.float64)
    texts = np.array(list(map(repr, distinct.tolist())), object)
    texts[np.isnan(distinct)] = None
    return texts[places]


def write_csv(table: pd.DataFrame, target: Path | IO[str], *, header: bool = True) -> None:
    """Write UTF-8, with an apostrophe before any text that would start a formula."""
    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    table = table.assign(**{name: table[name].map(_inert) for name in text})
    for name in table.columns[table.dtypes == np.float64]:
        table[name] = pd.Series(_as_text(table[name].to_numpy()), table.index, object)
    table.rename(columns=_inert).to_csv(target, index=False, header=header, lineterminator="\n")
