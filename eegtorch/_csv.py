"""Our own CSV files, which a spreadsheet opens as text and never as formulas."""

import re
from collections.abc import Collection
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


# The columns of our own tables that hold text, whatever it looks like.
_TEXT = re.compile(
    "file|subject|label|condition|cue|class|group(_.)?|measure|band|feature|channel(_.)?|region"
    "|higher|also_differs|caution|outliers|b_is|positive|channels|noise|side|sensor|prediction"
    "|excluded|flat|marked_bad|dropouts|noisy|bridged|note|error|baseline|name|space|branch|model"
)


def _as_written(text: str) -> str:
    return text[1:] if text.startswith("'") and _inert(text[1:]) == text else text


def read_csv(path: Path, numbers: Collection[str] = (), text: Collection[str] = ()) -> pd.DataFrame:
    """What ``write_csv`` wrote. ``numbers`` and ``text`` name columns against the usual."""
    names = pd.read_csv(path, nrows=0).columns
    words = [n for n in names if n in text or (_TEXT.fullmatch(n) and n not in numbers)]
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(words, str),
        keep_default_na=False,
        na_values={name: [""] for name in names if name not in words},
        low_memory=False,
    )
    for name in table.select_dtypes(exclude=["number", "bool"]):
        distinct = table[name].dropna().unique().tolist()
        if name not in words and all(isinstance(cell, bool) for cell in distinct):
            table[name] = table[name].astype("boolean")
        elif marked := {c: _as_written(c) for c in distinct if str(c).startswith("'")}:
            table[name] = table[name].replace(marked)
    return table.rename(columns=_as_written)
