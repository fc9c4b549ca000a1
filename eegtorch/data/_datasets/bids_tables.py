"""What participants.tsv, sessions.tsv and scans.tsv say of each recording."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from eegtorch._errors import InputError
from eegtorch._table_numbers import is_missing
from eegtorch._tables import Row, Table, read_table
from eegtorch._wording import LOG, listed
from eegtorch.data._datasets.labels import number_spellings
from eegtorch.data._io.bids.names import entities, label_key

_SESSION = ("sessionid", "session", "ses")
# The columns that tell a participant's rows apart, by the entity that they hold.
_ROW_KEYS = {
    "ses": ("session_id", *_SESSION, "visit"),
    "task": ("task", "taskid"),
    "run": ("run", "runid"),
}


class Cell(NamedTuple):
    """``doubt`` says why it is empty, if rows disagree."""

    text: str
    place: str
    doubt: str = ""


def _label(file: Path, entity: str) -> str:
    return file.name.partition(".")[0] if entity == "file" else entities(file).get(entity, "")


def _written_label(cell: str, entity: str) -> str:
    if entity == "file":
        return _label(Path(cell.replace("\\", "/")), entity)
    return re.sub(f"(?i)^{entity}[-_ ]?(?=\\d)|^{entity}-", "", cell)


def _rows_by_label(
    rows: Sequence[Row], column: str, entity: str, files: Sequence[Path]
) -> dict[str, list[Row]]:
    """A row for sub-1 is that of sub-01, unless the data set has both."""
    labels, alike = {_label(file, entity) for file in files}, defaultdict(list)
    for label in labels:
        alike[label_key(label)].append(label)
    written = {row.line: _written_label(row.cells[column], entity) for row in rows}
    by_label = defaultdict(list)
    with_own_rows = labels & set(written.values())
    for row in rows:
        label = written[row.line]
        if label in labels:
            by_label[label].append(row)
        elif len(meant := alike[label_key(label)]) == 1 and meant[0] not in with_own_rows:
            by_label[meant[0]].append(row)
    return by_label


def _cell(rows: Sequence[Row], column: str, table: str) -> Cell:
    line_of_text = {
        row.cells[column]: row.line for row in rows if not is_missing(row.cells[column])
    }
    for spelling in number_spellings(line_of_text):
        del line_of_text[spelling]
    if len(line_of_text) > 1:
        texts = listed([f"{text!r} (line {line})" for text, line in line_of_text.items()])
        return Cell("", table, f"{table} gives it more than one {column}: {texts}")
    text, line = next(iter(line_of_text.items()), (rows[0].cells[column], rows[0].line))
    return Cell(text, f"{table}, line {line}")


def _say_unmatched(table: Table, name: str, used: set[int], unlisted: Sequence[str]) -> None:
    """Rows to spare are ordinary, as for a part of a data set, unless recordings lack theirs."""
    spare = [str(row.line) for row in table.rows if row.line not in used]
    lines = f"No recording fits its line{'s' if len(spare) > 1 else ''} {listed(spare, 6)}."
    if unlisted and table.rows:
        LOG.warning("%s has no row for %s. %s", name, listed(unlisted, 4), lines if spare else "")
    elif spare:
        LOG.info("%s has rows to spare. %s", name, lines)


def _matched(
    table: Table, name: str, key: tuple[str, str], files: Sequence[Path]
) -> Iterator[tuple[Path, dict[str, Cell]]]:
    """Each file's cells. ``key`` is the column that leads to its rows, and the entity in it."""
    by_label, files_of = _rows_by_label(table.rows, *key, files), defaultdict(list)
    for file in files:
        files_of[_label(file, key[1])].append(file)
    has_repeats = len({row.cells[key[0]] for row in table.rows}) < len(table.rows)
    narrowing = {
        entity: next(column for column in options if column in table.columns)
        for entity, options in _ROW_KEYS.items()
        if (has_repeats or name == "sessions.tsv") and set(options) & set(table.columns)
    }
    columns = [column for column in table.columns if column]
    # What never varies within a participant, such as a diagnosis, holds without a session's row.
    lasting = [
        column
        for column in columns
        if has_repeats and not any(_cell(rows, column, name).doubt for rows in by_label.values())
    ]
    used, unlisted = set[int](), []
    for file in files:
        every = rows = by_label.get(label := _label(file, key[1]), [])
        for entity, column in narrowing.items():
            if file_label := _label(file, entity):
                named = _rows_by_label(rows, column, entity, files_of[label]).get(file_label, [])
                rows = named or [row for row in rows if is_missing(row.cells[column])]
        used.update(row.line for row in rows)
        if not rows:
            unlisted.append(file.name)
        cells = dict.fromkeys(columns, Cell("", name))
        cells |= {column: _cell(every, column, name) for column in lasting if every}
        yield file, cells | {column: _cell(rows, column, name) for column in columns if rows}
    _say_unmatched(table, name, used, unlisted)


def _tables(root: Path, files: Sequence[Path]) -> dict[Path, list[Path]]:
    """Each table and the recordings below it, from the most general to the most specific."""
    below = defaultdict(list)
    for file in files:
        for folder in file.relative_to(root).parents:
            below[root / folder].append(file)
    tables = {root / name: list(files) for name in ("participants.tsv", "sessions.tsv")}
    for ending in ("sessions.tsv", "scans.tsv"):
        for folder, folder_files in below.items():
            for table in sorted(folder.glob(f"sub-*_{ending}")):
                subject = label_key(entities(table)["sub"])
                tables[table] = [
                    file for file in folder_files if label_key(_label(file, "sub")) == subject
                ]
    return {table: table_files for table, table_files in tables.items() if table.is_file()}


def _read(path: Path) -> tuple[Table, tuple[str, str]]:
    """A table, the column that leads to a recording's rows, and the entity in that column."""
    if path.name.endswith("scans.tsv"):
        table = read_table(path, ["filename"], {"filename": ()})
        rows = [row for row in table.rows if "_eeg." in row.cells["filename"]]
        return table._replace(rows=rows), ("filename", "file")
    if path.name.startswith("sub-"):
        return read_table(path, ["session_id"], {"session_id": _SESSION}), ("session_id", "ses")
    if path.name == "participants.tsv":
        table = read_table(path, ["participant_id"], {"participant_id": ()})
    else:
        table = read_table(path, ["session_id"], {"session_id": _SESSION, "participant_id": ()})
    is_by_subject = "participant_id" in table.columns
    return table, ("participant_id", "sub") if is_by_subject else ("session_id", "ses")


def described(
    root: Path, files: Sequence[Path]
) -> tuple[dict[Path, dict[str, Cell]], list[InputError]]:
    """Each recording's cells by column, and the errors of the tables that cannot be read."""
    cells: dict[Path, dict[str, Cell]] = {file: {} for file in files}
    errors = []
    for path, table_files in _tables(root, files).items():
        try:
            table, key = _read(path)
        except InputError as error:
            errors.append(error)
            continue
        for file, new in _matched(table, path.name, key, table_files):
            for column, cell in new.items():
                if column not in cells[file] or cell.doubt or not is_missing(cell.text):
                    cells[file][column] = cell
    return cells, errors
