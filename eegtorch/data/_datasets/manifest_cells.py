"""A manifest's paths and switches, as people write them."""

import re
import unicodedata
from pathlib import Path
from urllib.parse import unquote

from eegtorch._errors import InputError
from eegtorch._table_numbers import is_blank

_TRUE = ("true", "yes", "y", "1", "x", "wahr", "vrai", "ja")
_FALSE = ("false", "no", "n", "0", "falsch", "faux", "nein")


def switch(cell: str, column: str) -> bool:
    if not is_blank(cell) and cell.lower() not in (*_TRUE, *_FALSE):
        raise InputError(f"{column} must be true or false, not {cell!r}.")
    return cell.lower() in _TRUE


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
            candidates = (_ignoring_case(folder, parts[k:]) for k in range(1, len(parts)))
            return next(filter(None, candidates), plain)
        root = Path("/") if portable.startswith("/") else folder
        return _ignoring_case(root, parts) or (Path(portable) if Path(portable).exists() else plain)
    except OSError as error:
        raise InputError(f"the path {cell[:80]!r} cannot be used ({error.strerror}).") from None
