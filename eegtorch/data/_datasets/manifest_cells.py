"""A manifest's paths, numbers and switches, as people write them."""

import math
import re
import unicodedata
from pathlib import Path
from urllib.parse import unquote

from eegtorch._errors import InputError
from eegtorch.data._io.table import Table

_BLANK = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\u2013")
_TRUE = ("true", "yes", "y", "1", "x", "wahr", "vrai", "ja")
_FALSE = ("false", "no", "n", "0", "falsch", "faux", "nein")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANK


def switch(cell: str, column: str) -> bool:
    if not is_blank(cell) and cell.lower() not in (*_TRUE, *_FALSE):
        raise InputError(f"{column} must be true or false, not {cell!r}.")
    return cell.lower() in _TRUE


def decimal_mark(table: Table, columns: tuple[str, ...]) -> str | None:
    """The mark that the table's clear numbers use, or else the one that goes with its separator."""
    cells = [row.cells.get(column, "") for row in table.rows for column in columns]
    clear = [cell for cell in cells if not _GROUPED.fullmatch(cell)]
    marks = {match[1] for cell in clear if (match := re.search(r"([.,])\d+$", cell))}
    if len(marks) == 1:
        return marks.pop()
    return None if marks else {";": ","}.get(table.separator, ".")


def number(cell: str, column: str, mark: str | None) -> float | None:
    """Also ``1,5``, ``1 234.5``, ``12 s`` and ``0:01:30``; None for an empty cell."""
    if is_blank(cell):
        return None
    text = re.sub(r"[\s'\u2019]|(s|secs?|seconds|hz)$", "", cell.lower()).replace("\u2212", "-")
    if (grouped := _GROUPED.fullmatch(text)) and grouped[1] != mark:
        whole = text.replace(grouped[1], "")
        raise InputError(
            f"{column} {cell!r} may mean {whole} or {int(whole) / 1000}; write {whole} or {text}0."
        )
    if re.fullmatch(r"-?\d{1,3}(,\d{3})+\.\d*|-?\d{1,3}(\.\d{3})+,\d*", text):
        text = re.sub(r"[.,](?=.*[.,])", "", text)
    try:
        parts = [float(part) for part in text.replace(",", ".").split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (1, 3) or not all(map(math.isfinite, parts)):
        raise InputError(f"{column} {cell!r} is not a number; write one such as 90 or 1.5.")
    return sum(part * 60**k for k, part in enumerate(reversed(parts)))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _ignoring_case(folder: Path, parts: list[str]) -> Path | None:
    for part in parts:
        if (folder / part).exists():
            folder /= part
            continue
        children = folder.iterdir() if folder.is_dir() else ()
        matches = [child for child in children if _folded(child.name) == _folded(part)]
        if len(matches) != 1:
            return None
        folder = matches[0]
    return folder


def locate(cell: str, folder: Path) -> Path:
    """The file that a cell names, relative to the manifest's folder. It need not exist.

    A manifest written on Windows may have backslashes, the wrong case, and a drive. A path from a
    drive is looked for below the folder, by the longest ending that is there.
    """
    text = unquote(cell.removeprefix("file://")) if cell.startswith("file://") else cell.strip('"')
    portable = text.replace("\\", "/")
    plain = folder / (Path(portable).expanduser() if portable.startswith("~/") else portable)
    parts = [part for part in portable.split("/") if part]
    try:
        if existing := next((p for p in (plain, folder / text) if p.exists()), None):
            return existing
        if re.match(r"/?[A-Za-z]:/|//", portable):
            found = (_ignoring_case(folder, parts[k:]) for k in range(1, len(parts)))
            return next(filter(None, found), plain)
        root = Path("/") if portable.startswith("/") else folder
        return _ignoring_case(root, parts) or (Path(portable) if Path(portable).exists() else plain)
    except OSError as error:
        raise InputError(f"the path {cell[:80]!r} cannot be used ({error.strerror}).") from None
