"""Manifests: tables that list recordings with their subjects and labels."""

import re
from collections.abc import Mapping
from pathlib import Path

from eegtorch._errors import InputError
from eegtorch._table_numbers import decimal_mark, is_blank, is_missing, number
from eegtorch._tables import WORKBOOKS, Table, read_table, unicode_encoding, warn_of_code_page
from eegtorch._wording import LOG
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._datasets.labels import classes_in
from eegtorch.data._datasets.manifest_cells import locate, switch
from eegtorch.data._datasets.manifest_checks import (
    check_recordings,
    check_spellings,
    without_repeats,
)
from eegtorch.data._io.options import Reading, as_mapping

COLUMNS = {
    "path": ("filepath", "file", "filename", "recording"),
    "subject": ("subjectid", "participant", "participantid", "patient", "patientid"),
    "label": ("class", "group", "diagnosis"),
    "condition": (),
    "start": ("starttime",),
    "stop": ("end", "stoptime", "endtime"),
    "cues": (),
    "simulated": (),
    "sfreq": ("samplingrate", "samplerate", "srate", "fs"),
    "ch_names": ("channelnames",),
    "unit": ("units",),
    "rename": (),
    "select": (),
}
_LABELS = ("label", "cues")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949")
# eegmmidb, eegmat and BIDS file names.
_SUBJECT = re.compile(r"(S\d{3})R\d\d$|(Subject\d\d)_\d$|(sub-[A-Za-z0-9]+)")


def subject_of(path: Path) -> str | None:
    """The subject that a file's name tells of, if any."""
    match = _SUBJECT.match(path.stem)
    return next(filter(None, match.groups())) if match else None


def manifest_in(folder: Path) -> Path | None:
    files = {file.name.lower(): file for file in folder.glob("[Mm][Aa]*")}
    names = (f"manifest{suffix}" for suffix in (".csv", ".tsv", *WORKBOOKS))
    return next((files[name] for name in names if name in files), None)


def _table(path: Path, labelled: bool | None, encoding: str | None) -> Table:
    wanted = {
        name: others
        for name, others in COLUMNS.items()
        if labelled is not False or name not in _LABELS
    }
    required = ["path", "subject"] if labelled else ["path"]
    table = read_table(path, required, wanted, encoding=encoding)
    if encoding or not table.separator or unicode_encoding(path.read_bytes()):
        return table
    # Nothing in a file names its code page, but only the right one finds files with accents.
    for page in _CODE_PAGES:
        other = read_table(path, required, wanted, encoding=page)
        accented = [row.cells["path"] for row in other.rows if not row.cells["path"].isascii()]
        if accented and all(locate(cell, path.parent).exists() for cell in accented):
            return other
    used = (row.cells.get(name, "") for row in table.rows for name in wanted)
    warn_of_code_page(path, used, "data.encoding (for input=, read.encoding)")
    return table


def _settle_names(table: Table, labelled: bool | None, path: Path) -> None:
    """Empty the cells that name no subject, label or condition, and spell each number alike."""
    for _, cells in table.rows:
        if "subject" in cells and is_missing(cells["subject"]):
            cells["subject"] = ""
    for column in ("condition",) if labelled is False else ("label", "condition"):
        if column in table.columns:
            names = classes_in({row.line: row.cells[column] for row in table.rows}, column, path)
            for line, cells in table.rows:
                cells[column] = names[line]


def _entry(
    cells: Mapping[str, str], folder: Path, mark: str | None, labels: str | None, cues: object
) -> Entry:
    """``labels`` is the column to take the label from; with None, no label is looked at."""
    given = {key: cell for key, cell in cells.items() if not is_blank(cell)}
    for column in ("path", "subject") if labels else ("path",):
        if cells.get(column) == "":
            raise InputError(f"the {column} is empty or n/a; fill it in or remove the row.")
    for column in ("path", "subject", "condition", labels or "path"):
        if "\ufffd" in cells.get(column, ""):
            raise InputError(f"the {column} {cells[column]!r} has a damaged letter; retype it.")
    file = locate(cells["path"], folder)
    label, cue_labels = None, {}
    if labels:
        if not file.exists():
            raise InputError(f"there is no file {file}; paths count from the manifest's folder.")
        label, cues = cells.get(labels) or None, given.get("cues", cues)
        cue_labels = as_mapping("cues", cues) if cues else {}
        if label is None and not cue_labels:
            raise InputError(f"the {labels} is empty or n/a; fill it in or remove the row.")
    start, stop, sfreq = (
        number(cells.get(key, ""), key, mark) for key in ("start", "stop", "sfreq")
    )
    options = {key: given.get(key) for key in ("ch_names", "unit", "rename", "select")}
    return Entry(
        file,
        cells.get("subject") or subject_of(file) or cells["path"].rpartition(".")[0],
        None if cue_labels else label,
        cue_labels,
        condition=cells.get("condition") or None,
        start=start,
        stop=stop,
        reading=Reading(sfreq=sfreq, **options),  # type: ignore[arg-type]
        columns={key: cell for key, cell in cells.items() if key and key not in COLUMNS},
    )


def _label_column(table: Table, has_cues: bool, path: Path) -> str:
    if "label" in table.columns or "cues" in table.columns or has_cues:
        return "label"
    if "condition" not in table.columns:
        raise InputError(f"{path} has no column 'label'; add it, or name cues with data.cues.")
    LOG.info("%s has no label column, so its conditions are the labels.", path)
    return "condition"


def read_manifest(
    root: str | Path,
    *,
    labelled: bool | None = True,
    cues: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> Corpus:
    """Read a table that lists recordings with their subjects and labels.

    Its columns are ``path`` (from the manifest's folder), ``subject`` and ``label``; without
    ``label``, the conditions are the labels. It may also have ``condition``, ``start`` and ``stop``
    in seconds, ``cues``, ``simulated``, and the reading options ``sfreq``, ``ch_names``, ``unit``,
    ``rename`` and ``select``. Any other goes to the entries' ``columns``.

    Parameters
    ----------
    root : str or Path
        A text table or an .xlsx workbook, or a folder with a manifest.csv.
    labelled : bool or None
        With ``False`` labels are never looked at, and with ``None`` only if there are any. Then
        only ``path`` is needed.
    cues : mapping of str to str, optional
        Event names to classes, for recordings whose events label them. A row's own come first.
    encoding : str, optional
        The code page of text that is not Unicode. By default it is the one that finds the files
        with accents in their paths, or else Windows-1252.

    Returns
    -------
    Corpus
        An entry for each row; one that is repeated counts once.

    Examples
    --------
    >>> from eegtorch.data import read_manifest
    >>> from eegtorch.workflows import simulate
    >>> manifest = simulate("cohort", "pd_et", subjects=2, seconds=2)
    >>> manifest.read_text().splitlines()[:2]
    ['path,subject,label,condition,simulated', 'sim01_rest.edf,sim01,ET,rest,true']
    >>> corpus = read_manifest("cohort")
    >>> len(corpus.entries), corpus.subjects, corpus.classes
    (6, ['sim01', 'sim02'], ('ET', 'PD'))
    """
    root = Path(root).expanduser()
    path = manifest_in(root) if root.is_dir() else root
    if path is None or not path.is_file():
        is_bids = (root / "dataset_description.json").exists()
        remedy = "use data=bids" if is_bids else "point to a CSV with path, subject, label"
        raise InputError(f"There is no manifest {path or root / 'manifest.csv'}; {remedy}.")
    table = _table(path, labelled, encoding)
    if not table.rows:
        raise InputError(f"{path} lists no recording below its header.")
    _settle_names(table, labelled, path)
    if labelled is None:
        filled = {key for row in table.rows for key, cell in row.cells.items() if cell}
        table = table._replace(columns=[name for name in table.columns if name in filled])
        labelled = bool(cues or filled & {*_LABELS, "condition"})
    labels = _label_column(table, bool(cues), path) if labelled else None
    mark, entries, simulated = decimal_mark(table, ("start", "stop", "sfreq")), {}, False
    for line, cells in table.rows:
        try:
            entries[line] = _entry(cells, path.parent, mark, labels, cues)
            simulated |= switch(cells.get("simulated", ""), "simulated")
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    if labelled:
        for column in ("subject", "label", "condition"):
            values = {f"line {line}": getattr(entry, column) for line, entry in entries.items()}
            check_spellings(column, {place: name for place, name in values.items() if name}, path)
        check_recordings(entries, path)
    return Corpus(tuple(without_repeats(entries, path)), path.name, simulated=simulated)
