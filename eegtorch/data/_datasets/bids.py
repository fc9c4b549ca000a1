"""A BIDS data set as a corpus."""

from collections.abc import Mapping
from pathlib import Path

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._wording import LOG
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._datasets.manifest_checks import check_spellings
from eegtorch.data._io.formats import recordings_in
from eegtorch.data._io.options import Reading, as_mapping
from eegtorch.data._io.sidecars import entities, is_bids
from eegtorch.data._io.table import column_key, read_table

_ENTITIES = {"task": "task", "session": "ses"}
_UNKNOWN = ("", "n/a")


def _participants(root: Path, label: str | None) -> dict[str, dict[str, str]]:
    """Each subject's row. Without a ``label`` column to take from it, the table may be missing."""
    path = root / "participants.tsv"
    if not path.is_file():
        if label is None:
            return {}
        raise InputError(
            f"There is no {path}; set data.label to task or session, or give data.cues."
        )
    try:
        table = read_table(path, ["participant_id"], {"participant_id": ()})
    except InputError:
        if label is None:
            return {}
        raise
    if label is not None:
        others = [name for name in table.columns if name != "participant_id"]
        check_choice("data.label", label, [*_ENTITIES, *others])
        rows = [row for row in table.rows if row.cells[label].lower() not in _UNKNOWN]
        check_spellings("label", {row.line: row.cells[label] for row in rows}, path)
    return {row.cells["participant_id"].removeprefix("sub-"): row.cells for row in table.rows}


def bids(
    root: str | Path,
    *,
    label: str | None = "group",
    task: str | None = None,
    cues: Mapping[str, str] | None = None,
) -> Corpus:
    """List the raw EEG of a BIDS folder as a corpus.

    A recording's task is its condition, and its subject's row of participants.tsv its ``columns``.

    Parameters
    ----------
    root : str or Path
        The data set's folder.
    label : str or None
        A column of participants.tsv, ``"task"`` or ``"session"``. Recordings without one are left
        out, with a warning. None reads no label.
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
    files = {file: entities(file) for file in recordings_in(root, Reading()) if is_bids(file)}
    if not files:
        raise InputError(
            f"{root} holds no file such as sub-01_task-rest_eeg.edf; correct data.root."
        )
    if task is not None:
        check_choice(
            "data.task", str(task), sorted({about.get("task", "") for about in files.values()})
        )
        files = {file: about for file, about in files.items() if about.get("task") == str(task)}
    cue_labels = as_mapping("data.cues", cues) if cues else {}
    column = None if cue_labels or label is None or label in _ENTITIES else column_key(label)
    people, entries = _participants(root, column), []
    for file, about in files.items():
        columns = people.get(about["sub"], {}) | {k: about.get(v, "") for k, v in _ENTITIES.items()}
        own = columns.get(column or label or "", "")
        if cue_labels or label is None or own.lower() not in _UNKNOWN:
            who, condition = f"sub-{about['sub']}", about.get("task")
            named = None if cue_labels or label is None else own
            entries.append(Entry(file, who, named, cue_labels, condition, columns=columns))
        else:
            LOG.warning("%s has no %s and is left out.", file, label)
    if not entries:
        raise InputError(f"No recording in {root} has a {label}; change data.label.")
    return Corpus(tuple(entries), root.resolve().name)
