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


def _participants(root: Path, column: str) -> dict[str, str]:
    path = root / "participants.tsv"
    if not path.is_file():
        raise InputError(
            f"There is no {path}; set data.label to task or session, or give data.cues."
        )
    table = read_table(path, ["participant_id"], {"participant_id": ()})
    others = [name for name in table.columns if name != "participant_id"]
    check_choice("data.label", key := column_key(column), [*_ENTITIES, *others])
    rows = [row for row in table.rows if row.cells[key].lower() not in ("", "n/a")]
    check_spellings("label", {row.line: row.cells[key] for row in rows}, path)
    return {row.cells["participant_id"].removeprefix("sub-"): row.cells[key] for row in rows}


def bids(
    root: str | Path,
    *,
    label: str = "group",
    task: str | None = None,
    cues: Mapping[str, str] | None = None,
) -> Corpus:
    """The raw EEG of a BIDS folder, or of one ``task`` in it. The task is the condition.

    ``label`` is a column of participants.tsv, ``"task"`` or ``"session"``; recordings without one
    are left out. ``cues`` labels windows by their events instead, mapping trial types to classes.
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
    groups = {} if cue_labels or label in _ENTITIES else _participants(root, label)
    entries = []
    for file, about in files.items():
        own = about.get(_ENTITIES[label]) if label in _ENTITIES else groups.get(about["sub"])
        if cue_labels or own:
            own, who = None if cue_labels else own, f"sub-{about['sub']}"
            entries.append(Entry(file, who, own, cue_labels, about.get("task")))
        else:
            LOG.warning("%s has no %s and is left out.", file, label)
    if not entries:
        raise InputError(f"No recording in {root} has a {label}; change data.label.")
    return Corpus(tuple(entries), root.resolve().name)
