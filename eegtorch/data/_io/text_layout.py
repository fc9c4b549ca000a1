"""Where the samples of a text export start, and what the lines above them say."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from eegtorch._channels import is_electrode
from eegtorch._errors import InputError
from eegtorch.data._io.options import volts_per
from eegtorch.data._io.table import SEPARATORS, clean

_NUMERIC = re.compile(r"[-+\u2212]?([.,]?\d[\d.,:/TZ+-]*([eE][-+]?\d+)?|inf)|nan?", re.IGNORECASE)
_STAMP = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d.*")
# A spreadsheet's errors start as remarks do.
COMMENT = re.compile(r"%|//|#(?![A-ZÀ-Я/]+0?[!?]|N/[AD]|NV\b|#+[,;\t])")
_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)?|srate|sfreq|fs)\s*(?:[(\[]hz[)\]])?\s*[=:,;\t]\W*"
    r"(?:eeg_)?(\d+(?:\.\d+|,\d+(?=\s*hz))?)\s*(k?)",
    re.IGNORECASE,
)
_LOOK_AHEAD = 3


class TextLayout(NamedTuple):
    """``first`` counts the lines above the samples. ``separator`` is None for runs of spaces."""

    first: int
    separator: str | None
    width: int
    names: list[str] | None
    units: list[str] | None
    preamble: str

    @property
    def sfreq(self) -> float | None:
        match = _RATE.search(self.preamble) or re.search(r"Time:(\d+)()Hz", self.preamble)
        return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None

    @property
    def is_openbci(self) -> bool:
        return bool(re.search("OpenBCI|OBCI", self.preamble))


def split_line(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [clean(cell).strip('"') for cell in line.split()]
    return [
        clean(cell)
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def _numeric_share(cells: list[str]) -> float:
    filled = [cell for cell in cells[:200] if cell]
    if not filled or COMMENT.match(filled[0]):
        return 0.0
    return sum(bool(_NUMERIC.fullmatch(c) or _STAMP.fullmatch(c)) for c in filled) / len(filled)


def _separator(lines: list[str]) -> str | None:
    """The one that makes most cells numbers. Semicolons come before the commas they may enclose."""

    def merit(separator: str | None) -> float:
        rows = [split_line(line[:4000], separator) for line in lines]
        return sum(_numeric_share(cells) * (1 if len(cells) > 1 else 0.01) for cells in rows)

    return max([*SEPARATORS, None], key=merit)


def _is_numbering(cells: list[str]) -> bool:
    """The header that pandas gives unnamed columns."""
    filled = cells[1:] if cells[0] == "" else cells
    return len(filled) > 1 and filled == [str(k) for k in range(len(filled))]


def _header(
    above: list[str], separator: str | None, width: int, path: Path
) -> tuple[list[str] | None, list[str] | None]:
    """The columns' names and units, from the lines above the samples."""
    if legacy := re.search(r"labels:\s*([^,\n]+)", "\n".join(above)):  # Emotiv's first format
        return legacy[1].split(), None
    units = None
    for line in reversed(above):
        cells = split_line(line.lstrip("%#/ "), separator)
        if sum(volts_per(cell.strip("()[]")) is not None for cell in cells) >= len(cells) / 2 > 0:
            units = [cell.strip("()[]") for cell in cells]
        elif cells and _is_numbering(cells):
            return None, None
        elif len(cells) >= width and not _RATE.search(line):
            if sum(map(bool, cells)) > width / 2 and (width > 1 or len(cells[0]) <= 16):
                return cells, units
        elif sum(map(is_electrode, cells)) > len(cells) / 2:
            raise InputError(
                f"{path} names {len(cells)} columns but has {width}; name each one, and do not "
                "use the comma both as the separator and in numbers."
            )
    return None, units


def find_layout(lines: list[str], path: Path) -> TextLayout:
    """The layout of a file that starts with these lines."""
    filled = [(k, line) for k, line in enumerate(lines) if re.search(r"\w", line)]
    separator = _separator([line for _, line in filled[-20:]])
    rows = [split_line(line, separator) for _, line in filled]
    numeric = [
        _numeric_share(cells) > 0.5 and not (_is_numbering(cells) and len(above) < len(cells))
        for above, cells in zip([[], *rows], rows, strict=False)
    ]
    for k, (first, _) in enumerate(filled):
        ahead = numeric[k : k + 1 + _LOOK_AHEAD]
        widest = max(len(cells) for cells in rows[k : k + 1 + _LOOK_AHEAD])
        if numeric[k] and sum(ahead) > len(ahead) / 2 and len(rows[k]) > widest / 2:
            width = max(j + 1 for j, cell in enumerate(rows[k]) if cell)
            above = [line for _, line in filled[:k]]
            names, units = _header(above, separator, width, path)
            width = max(widest, len(names or ()))
            return TextLayout(first, separator, width, names, units, "\n".join(above))
    raise InputError(f"{path} holds no table of samples; it is not EEG, or is cut short.")
