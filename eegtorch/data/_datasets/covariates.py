"""What else a table says of the entries, such as age or site, as numbers."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._table_numbers import is_blank, is_missing, number
from eegtorch._tables import column_key
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._datasets.labels import number_spellings

# So few whole numbers may be codes, such as those of sites, whose order means nothing.
_MOST_CODES = 8


def as_number(cell: str) -> float | None:
    try:
        return number(cell, "", "," if "," in cell else ".")
    except InputError:
        return None


def _columns(name: str, cells: list[str]) -> np.ndarray:
    number_of_cell = {cell: as_number(cell) for cell in cells if not is_blank(cell)}
    if not number_of_cell:
        raise InputError(f"The covariate {name} is empty in every row; fill it in or leave it out.")
    words = [cell for cell, value in number_of_cell.items() if value is None]
    if words and len(number_of_cell) > 3 * len(words):
        raise InputError(
            f"The covariate {name} holds numbers, but also {words[0]!r}; make that a number or "
            "leave the cell empty."
        )
    values = [
        number_of_cell.get(cell) if number_of_cell.get(cell) is not None else cell.casefold()
        for cell in cells
    ]
    levels = list(
        dict.fromkeys(v for v, cell in zip(values, cells, strict=True) if cell in number_of_cell)
    )
    columns = [] if words else [[number_of_cell.get(cell, np.nan) for cell in cells]]
    if words or (len(levels) <= _MOST_CODES and all(float(v or 0) % 1 == 0 for v in levels)):
        columns += [[float(value == level) for value in values] for level in levels]
    return np.where(
        [[cell in number_of_cell] for cell in cells], np.array(columns, float).T, np.nan
    )


def text_of(cell: Any) -> str:
    """Empty for None, NaN, n/a and the like."""
    text = "" if cell is None else unicodedata.normalize("NFKC", str(cell)).strip()
    return "" if is_missing(text) else text


def entry_columns(entry: Entry) -> dict[str, Any]:
    columns = {column_key(key): cell for key, cell in entry.columns.items()}
    return {"condition": entry.condition} | columns


def cell_in(entry: Entry, name: str) -> str:
    """Empty if it has no such column."""
    return text_of(entry_columns(entry).get(column_key(name)))


def cells_of(corpus: Corpus, name: str, kind: str) -> list[str]:
    """Each entry's cell in a column. ``kind`` says in an error what it was wanted for."""
    rows = [entry_columns(entry) for entry in corpus.entries]
    present = list(dict.fromkeys(key for row in rows for key in row))
    check_choice(kind, key := column_key(str(name)), present)
    cells = [text_of(row.get(key)) for row in rows]
    spelled = number_spellings(cells)
    return [spelled.get(cell, cell) for cell in cells]


def covariate_values(corpus: Corpus, names: Sequence[str]) -> np.ndarray:
    """(entries, columns): numbers as they are, a column for each category, NaN where unknown."""
    kind = "column among the covariates"
    return np.hstack([_columns(name, cells_of(corpus, name, kind)) for name in names])


def score_values(corpus: Corpus, name: str) -> np.ndarray:
    """(entries,): a column of numbers, NaN where unknown."""
    cells = cells_of(corpus, name, "column for the score")
    numbers = [np.nan if is_blank(cell) else as_number(cell) for cell in cells]
    if None in numbers:
        raise InputError(
            f"The score {name} must hold numbers, not {cells[numbers.index(None)]!r}; make that a "
            "number or leave the cell empty."
        )
    return np.array(numbers, float)
