"""A BIDS data set as a corpus."""

from collections.abc import Mapping
from pathlib import Path

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._tables import column_key
from eegtorch._wording import LOG
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._datasets.bids_tables import Cell, described
from eegtorch.data._datasets.labels import classes_in
from eegtorch.data._datasets.manifest_checks import check_spellings, warn_of_like_numbers
from eegtorch.data._io.bids.names import entities, is_bids
from eegtorch.data._io.formats import recordings_in
from eegtorch.data._io.options import Reading, as_mapping

_ENTITIES = {"task": "task", "session": "ses"}
_ROW_NAMES = ("participant_id", "session_id", "filename")


def _cells(root: Path, files: list[Path], column: str | None) -> dict[Path, dict[str, Cell]]:
    """Tables may be missing or unreadable, as long as one has the ``column`` of the labels."""
    cells, errors = described(root, files)
    columns = list(dict.fromkeys(name for file_cells in cells.values() for name in file_cells))
    if column is not None and column not in (*columns, *_ENTITIES):
        if errors:
            raise errors[0]
        if not columns:
            raise InputError(
                f"There is no {root / 'participants.tsv'}; set data.label to task or session, or "
                "give data.cues."
            )
        check_choice(
            "data.label", column, [*_ENTITIES, *(c for c in columns if c not in _ROW_NAMES)]
        )
    for error in errors:
        LOG.warning("%s It is not used.", error)
    for file, file_cells in cells.items():
        file_cells |= {k: Cell(entities(file).get(v, ""), file.name) for k, v in _ENTITIES.items()}
    return cells


def _check_doubts(cells: Mapping[Path, Mapping[str, Cell]], column: str | None) -> None:
    """Rows that disagree must not decide a label; any other such cell is unknown."""
    first: dict[str, str] = {}
    for file, file_cells in cells.items():
        for name, cell in file_cells.items():
            if cell.doubt and name == column:
                raise InputError(
                    f"{file.name} cannot be labelled, as {cell.doubt}. Keep one row, or tell them "
                    "apart in a column session_id, task or run."
                )
            if cell.doubt:
                first.setdefault(name, f"{file.name}: {cell.doubt}")
    for doubt in first.values():
        LOG.warning("%s. Wherever rows disagree, that counts as unknown.", doubt)


def _labels(cells: Mapping[Path, Mapping[str, Cell]], column: str, root: Path) -> dict[Path, str]:
    """Of the recordings that have one."""
    given = {file: file_cells[column] for file, file_cells in cells.items() if column in file_cells}
    labels = {file: cell.text for file, cell in given.items()}
    if column not in _ENTITIES:
        labels = classes_in(labels, column, root)
        check_spellings("label", {given[f].place: name for f, name in labels.items() if name}, root)
    return {file: label for file, label in labels.items() if label}


def bids(
    root: str | Path,
    *,
    label: str | None = "group",
    task: str | None = None,
    cues: Mapping[str, str] | None = None,
) -> Corpus:
    """List the raw EEG of a BIDS folder as a corpus.

    A recording's task is its condition, and its rows of participants.tsv, sessions.tsv and
    scans.tsv are its ``columns``. A participant's rows are told apart by session, task or run.

    Parameters
    ----------
    root : str or Path
        The data set's folder.
    label : str or None
        A column of those tables, ``"task"`` or ``"session"``. Recordings without one are left out,
        with a warning. None reads no label.
    task : str, optional
        Use only this task's recordings.
    cues : mapping of str to str, optional
        Trial types to classes. Windows are then labelled by their events, and not by ``label``.

    Returns
    -------
    Corpus
        An entry for each recording.

    Examples
    --------
    >>> from pathlib import Path
    >>> from eegtorch.data import bids
    >>> Path("study/sub-01/eeg").mkdir(parents=True)
    >>> for task in ("rest", "count"):  # Listing opens no recording, so empty files will do.
    ...     Path(f"study/sub-01/eeg/sub-01_task-{task}_eeg.edf").touch()
    >>> corpus = bids("study", label="task")
    >>> corpus.subjects, corpus.classes
    (['sub-01'], ('count', 'rest'))
    """
    root = Path(root).expanduser()
    files = [file for file in recordings_in(root, Reading()) if is_bids(file)]
    if not files:
        raise InputError(
            f"{root} holds no file such as sub-01_task-rest_eeg.edf; correct data.root."
        )
    cue_labels = as_mapping("data.cues", cues) if cues else {}
    column = None if cue_labels or label is None else column_key(label)
    cells = _cells(root, files, column)
    if task is not None:
        check_choice(
            "data.task",
            str(task),
            sorted({file_cells["task"].text for file_cells in cells.values()}),
        )
        cells = {
            file: file_cells
            for file, file_cells in cells.items()
            if file_cells["task"].text == str(task)
        }
    _check_doubts(cells, column)
    labels, entries = _labels(cells, column, root) if column else {}, []
    for file, file_cells in cells.items():
        if column and file not in labels:
            LOG.warning("%s has no %s and is left out.", file, label)
            continue
        subject, condition = f"sub-{entities(file)['sub']}", file_cells["task"].text or None
        columns = {name: cell.text for name, cell in file_cells.items()}
        entries.append(
            Entry(file, subject, labels.get(file), cue_labels, condition, columns=columns)
        )
    warn_of_like_numbers("subject", (entry.subject for entry in entries), root)
    if not entries:
        raise InputError(f"No recording in {root} has a {label}; change data.label.")
    return Corpus(tuple(entries), root.resolve().name)
