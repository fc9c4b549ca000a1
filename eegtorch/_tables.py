"""Tables as people save them: any encoding, separator and header case, or a workbook."""

import codecs
import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from eegtorch._errors import InputError, import_extra
from eegtorch._wording import LOG, listed

_MAX_BYTES = 2**28
WORKBOOKS = (".xlsx", ".xlsm")
SEPARATORS = ("\t", ";", ",", "|")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_HEADER_WITHIN = 50  # rows
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))

Grid = Iterator[tuple[int, list[str]]]


class Row(NamedTuple):
    """``cells`` has every column of the table, by its standard name."""

    line: int
    cells: dict[str, str]


class Table(NamedTuple):
    columns: list[str]
    rows: list[Row]
    separator: str
    header: Sequence[str] = ()  # the columns as the file spells them


def unicode_encoding(content: bytes) -> str | None:
    """The form of Unicode that some bytes, or the first of them, are in; None for a code page."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    if max(even.count(0), odd.count(0)) > len(even) / 3 > min(even.count(0), odd.count(0)):
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    if content.isascii():
        return "utf-8"
    # A stray byte must not turn all the other accents of a UTF-8 file to nonsense.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(content)
    broken = text.count("\ufffd")
    return "utf-8" if 2 * broken <= len(text) - len(text.encode("ascii", "ignore")) else None


def encoding_of(content: bytes, code_page: str | None) -> str:
    """A named ``code_page`` yields only to what is Unicode throughout."""
    encoding = unicode_encoding(content)
    if encoding == "utf-8" and code_page:
        is_whole = "\ufffd" not in codecs.getincrementaldecoder(encoding)("replace").decode(content)
        return encoding if is_whole else code_page
    return encoding or code_page or "cp1252"


def decoded(content: bytes, encoding: str, path: Path) -> str:
    """Text with plain line ends."""
    try:
        text = content.decode(encoding, errors="replace").rstrip("\0\x1a")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}; try cp1250, cp1251 or utf-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as CSV.")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def warn_of_code_page(path: Path, texts: Iterable[str], option: str = "read.encoding") -> None:
    """For ``texts`` of a file that is not Unicode, and whose code page nobody has named."""
    if example := next((text for text in texts if not text.isascii()), None):
        LOG.warning(
            "%s is not UTF-8 and is read as Windows-1252, which gives %r. If that is wrong, set "
            "%s to its code page, such as cp1251 or gbk.",
            *(path, example, option),
        )


def decoded_labels(labels: Sequence[bytes], encoding: str | None, path: Path) -> list[str]:
    """The texts in a binary file: UTF-8 if all are, and else in the code page."""
    try:
        return [label.decode() for label in labels]
    except UnicodeDecodeError:
        texts = [label.decode(encoding or "cp1252", "replace") for label in labels]
    warn_of_code_page(path, () if encoding else texts)
    return texts


def clean(cell: str) -> str:
    """Without padding, and without what keeps a spreadsheet from reading text as something else."""
    cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE).replace("\xa0", " ").strip()
    return re.sub(r"""^="(.*)"$|^'([=+@-].*)$""", lambda match: match[1] or match[2] or "", cell)


def column_key(header: str) -> str:
    """``Subject ID`` and ``Start (s)`` as ``subjectid`` and ``start``."""
    bare = re.sub(r"[(\[]\s*(s|secs?|seconds|hz)\s*[)\]]", "", header.casefold())
    return re.sub(r"[\W_]+", "", bare)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        shown = cell.number_format or ""  # 7 that is shown as 007
        return str(int(value)).zfill(len(shown) if set(shown) == {"0"} else 0)
    return "" if value is None else str(value)


def _sheets(path: Path) -> Iterator[tuple[str, Grid]]:
    openpyxl = import_extra("openpyxl", "formats", "Reading .xlsx files")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_BYTES:,} bytes")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        sheets = []
        for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            sheet.reset_dimensions()
            sheets.append([[_cell_text(cell) for cell in row] for row in sheet.iter_rows()])
    except Exception as error:
        raise InputError(f"{path} is not a readable workbook ({error}); save it again.") from error
    return (("", enumerate(rows, 1)) for rows in sheets)


def _spans_rows(text: str, separator: str, width: int) -> bool:
    return sum(line.count(separator) == width - 1 for line in text.split("\n")) > 1


def _text_grid(text: str, separator: str) -> Grid:
    """Quotation marks count only round a whole cell, and not where they would join cells or rows.

    A column of words has them at the start and the end of a speech, which ``csv`` takes for one
    cell, dropping the rows in between.
    """
    plain = f"[^{separator}\n]*"
    cell = re.compile(f' *"((?:[^"]|"")*+)" *(?![^{separator}\n])|({plain})')
    start, line, width = 0, 0, 0
    while start < len(text):
        end = text.find("\n", start) % (len(text) + 1)
        cells = text[start:end].split(separator)
        if '"' in text[start:end]:
            unquoted, stop = [], start - 1
            while (stop < start or text[stop : stop + 1] == separator) and (
                match := cell.match(text, stop + 1)
            ):
                unquoted.append(match[2] if match[1] is None else match[1].replace('""', '"'))
                stop = match.end()
            joins_cells = separator == "\t" and len(unquoted) < width == len(cells)
            if not joins_cells and not _spans_rows(text[start:stop], separator, width):
                cells, end = unquoted, stop
        line += 1 + text.count("\n", start, end)
        yield line, cells
        start, width = end + 1, max(width, len(cells))


def _grids(path: Path, encoding: str | None) -> Iterator[tuple[str, Grid]]:
    """Each way to see the file as rows: its sheets, or its text split by each separator."""
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path} is in a format that is not read; save it as .xlsx or CSV.")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is larger than the limit for tables, {_MAX_BYTES:,} bytes.")
    content = path.read_bytes()
    if not content.strip():
        raise InputError(f"{path} is empty.")
    if path.suffix.lower() in WORKBOOKS or content.startswith(b"PK\3\4"):
        return _sheets(path)
    text = decoded(content, encoding_of(content, encoding), path)
    return ((separator, _text_grid(text, separator)) for separator in SEPARATORS)


def _named(cells: Sequence[str], aliases: Mapping[str, Sequence[str]]) -> list[str]:
    keys = [column_key(cell) for cell in cells]
    for name, others in aliases.items():
        # The standard name wins over its aliases, so that both label and group may be columns.
        matching_key = next((key for key in (column_key(name), *others) if key in keys), None)
        keys = [name if key == matching_key else key for key in keys]
    return keys


def _rows(grid: Grid, columns: list[str], header: list[str], path: Path) -> Iterator[Row]:
    for line, raw in grid:
        cells = [clean(cell) for cell in raw]
        is_rule = not any(letter.isalnum() for letter in "".join(cells))
        if is_rule or cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[len(columns) :]):
            raise InputError(
                f"{path}, line {line} has more cells than the header; put quotes round cells "
                "that hold a comma."
            )
        cells += [""] * (len(columns) - len(cells))
        yield Row(line, dict(zip(columns, cells, strict=False)))


def read_table(
    path: Path,
    required: Sequence[str],
    aliases: Mapping[str, Sequence[str]],
    *,
    encoding: str | None = None,
) -> Table:
    """The rows below the first one that names the ``required`` columns.

    ``aliases`` lists the columns of interest, each with other keys that it may go by. Text that is
    not Unicode is in ``encoding``, by default Windows-1252.
    """
    best: tuple[int, int, list[str]] = (-1, 0, [])
    for separator, grid in _grids(path, encoding):
        filled = ((line, cells) for line, cells in grid if any(cell.strip() for cell in cells))
        for _, (line, cells) in zip(range(_HEADER_WITHIN), filled, strict=False):
            header = [clean(cell) for cell in cells]
            columns = _named(header, aliases)
            if set(required) <= set(columns):
                if twice := [name for name in aliases if columns.count(name) > 1]:
                    raise InputError(f"{path}, line {line} has two columns {twice[0]!r}.")
                return Table(columns, list(_rows(grid, columns, header, path)), separator, header)
            n_recognised = len(set(columns) & set(aliases))
            best = max(best, (n_recognised, len(header), header), key=lambda option: option[:2])
    missing = [name for name in required if name not in _named(best[2], aliases)]
    raise InputError(
        f"{path} has no column {' or '.join(map(repr, missing))}; add a header row with "
        f"{', '.join(required)}. The nearest row has: {listed([c[:40] for c in best[2]], 12)}."
    )
