"""A column of numbers in the place of the classes."""

from collections.abc import Sequence
from dataclasses import replace

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._table_numbers import mark_of, number
from eegtorch._tables import column_key
from eegtorch._wording import LOG, listed
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._datasets.covariates import as_number, cell_in, entry_columns, text_of
from eegtorch.data._datasets.trials import metadata_column, with_trial_labels
from eegtorch.data._recording import Recording

# More whole numbers than these are hardly the codes of classes.
_MOST_CLASS_CODES = 6


def _label(cell: str, name: str, entry: Entry, mark: str | None = ".") -> str | None:
    try:
        value = number(cell, name, mark)
    except InputError as error:
        raise InputError(f"target={name} must hold numbers, but in {entry.name}, {error}") from None
    return None if value is None else repr(value)


def _of_epochs(entry: Entry, name: str) -> Entry | None:
    """None if its epochs have no such column."""
    cells = metadata_column(entry.read(), [column_key(name)])
    if cells is None:
        return None
    return with_trial_labels(entry, [_label(text_of(cell), name, entry) for cell in cells])


def _of_recording(entry: Entry, name: str, mark: str | None) -> Entry:
    if (label := _label(cell_in(entry, name), name, entry, mark)) is None:
        return replace(entry, label=None, cue_labels={}, trial_labels=())
    if entry.cue_labels:
        return replace(entry, label=None, cue_labels=dict.fromkeys(entry.cue_labels, label))
    return replace(entry, label=label, trial_labels=())


def _with_label_column(entry: Entry) -> Entry:
    if entry.label is None:
        return entry
    return replace(entry, columns={**entry.columns, "label": entry.label})


def with_target(corpus: Corpus, name: str) -> Corpus:
    """An entry's class stays among its columns, as ``label``. One without a value is left out."""
    key, entries = column_key(name), []
    corpus = replace(corpus, entries=tuple(map(_with_label_column, corpus.entries)))
    is_listed = any(key in entry_columns(entry) for entry in corpus.entries)
    mark = mark_of([cell_in(entry, name) for entry in corpus.entries], ".")
    for entry in corpus.entries:
        has_metadata = isinstance(entry.source, Recording) and entry.source.metadata
        labelled = _of_epochs(entry, name) if has_metadata or not is_listed else None
        if labelled is None and not is_listed:
            columns = {*entry_columns(entry), *map(column_key, entry.read().metadata)} - {""}
            check_choice("column for the target", name, sorted(columns))
        entries.append(labelled or _of_recording(entry, name, mark))
    if unknown := [entry.name for entry in entries if not entry._labels()]:
        if len(unknown) == len(entries):
            raise InputError(f"target={name} is empty in every row; fill it in.")
        LOG.warning("Left out, as they have no %s: %s.", name, listed(unknown, 5))
    with_a_number = tuple(entry for entry in entries if entry._labels())
    return replace(corpus, entries=with_a_number, target=name, mirror_classes=None)


def look_like_a_scale(classes: Sequence[str]) -> bool:
    """Whether these labels are more likely the values of one number than classes."""
    values = [value for value in map(as_number, classes) if value is not None]
    if len(values) < max(len(classes), 3):
        return False
    return len(values) > _MOST_CLASS_CODES or any(value % 1 for value in values)
