"""From whatever a user passes to a corpus. Every workflow takes its input here."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from eegtorch._checks import as_list
from eegtorch._errors import InputError
from eegtorch._tables import WORKBOOKS, column_key, unicode_encoding
from eegtorch._trials import is_mne_epochs
from eegtorch.data._corpus import Corpus, Entry, natural_key, renamed_classes
from eegtorch.data._datasets.labels import number_spellings
from eegtorch.data._datasets.manifest import COLUMNS, manifest_in, read_manifest, subject_of
from eegtorch.data._datasets.target import with_target
from eegtorch.data._datasets.trials import are_trials, by_subject, trial_corpus
from eegtorch.data._epochs import is_epoched
from eegtorch.data._io.formats import SUFFIXES, TEXT, is_folder, recordings_in
from eegtorch.data._io.options import Reading
from eegtorch.data._io.read import read
from eegtorch.data._recording import EPOCH_EDGE, Recording, marks_flaw

_HEAD_BYTES = 2**14
_NAMELESS = ("the recording", "the epochs", "the array")


def _is_manifest(path: Path) -> bool:
    """Whether a path is a manifest or a folder with one, as against a table of samples."""
    if path.is_dir():
        return manifest_in(path) is not None
    if path.suffix.lower() not in TEXT:
        return path.suffix.lower() in (*WORKBOOKS, ".xls", ".ods")
    with path.open("rb") as file:
        content = file.read(_HEAD_BYTES)
    text = content.decode(unicode_encoding(content) or "cp1252", errors="replace")
    keys = {column_key(cell) for cell in re.split(r"[\t;,|\r\n]", text)}
    lists_files = len(re.findall(rf"\w({'|'.join(map(re.escape, SUFFIXES))})\b", text.lower()))
    is_named = bool(keys & {"subject", *COLUMNS["path"]})
    return "path" in keys or (is_named and lists_files > 0) or lists_files > 2


def _at_path(path: Path, reading: Reading, labelled: bool | None) -> Corpus:
    if not path.exists():
        raise InputError(f"There is no file or folder {path}; check the path.")
    if _is_manifest(path):
        return read_manifest(path, labelled=labelled, encoding=reading.encoding).with_reading(
            reading
        )
    files = recordings_in(path, reading) if is_folder(path) else [path]
    if not files:
        raise InputError(f"{path} holds no recording; the known endings: {', '.join(SUFFIXES)}.")
    files.sort(key=lambda file: natural_key(str(file)))
    # ann/rest.edf and bob/rest.edf are not one person.
    stems = Counter(file.stem for file in files)
    names = (
        file.stem if stems[file.stem] == 1 else file.relative_to(path).with_suffix("").as_posix()
        for file in files
    )
    pairs = zip(files, names, strict=True)
    return Corpus(tuple(Entry(f, subject_of(f) or n, reading=reading) for f, n in pairs), path.name)


def _of_item(
    item: Any,
    name: str,
    subject: str | None,
    reading: Reading,
    labelled: bool | None,
    metadata: bool,
) -> Corpus:
    """``name`` and ``subject`` are for an object; without a subject, its name has to tell."""
    if isinstance(item, str | PathLike):
        return _at_path(Path(item).expanduser(), reading, labelled)
    if isinstance(item, Corpus | Entry):
        return (item if isinstance(item, Corpus) else Corpus((item,))).with_reading(reading)
    recording = read(item, **vars(reading))
    if recording.name in _NAMELESS:
        recording = replace(recording, name=name)
    subject = subject or subject_of(Path(recording.name)) or name.split()[-1]
    return Corpus(
        tuple(by_subject(recording, subject)) if metadata else (Entry(recording, subject),)
    )


def _under_label(
    label: str, members: Any, reading: Reading, paired: bool, metadata: bool
) -> Iterator[Entry]:
    named = isinstance(members, Mapping)
    for key, sources in members.items() if named else enumerate(as_list(members), 1):
        subject, items = f"{label} {key}", as_list(sources)
        for number, item in enumerate(items, 1):
            name = f"{subject} ({number})" if len(items) > 1 else subject
            entries = _of_item(item, name, subject, reading, False, metadata).entries
            keyed = named or (paired and len(entries) == 1)
            for entry in entries:
                yield replace(entry, label=label, subject=str(key) if keyed else entry.subject)


def _told_apart(corpus: Corpus) -> Corpus:
    """Numbers the recordings that have no name, as tables, messages and splits go by names."""
    sources = dict.fromkeys(entry.source for entry in corpus.entries)
    nameless = [s for s in sources if isinstance(s, Recording) and s.name in _NAMELESS]
    if len(nameless) < 2:
        return corpus
    named: dict[Path | Recording, Recording] = {
        recording: replace(recording, name=f"{recording.name} ({number})")
        for number, recording in enumerate(nameless, 1)
    }
    entries = (replace(e, source=named.get(e.source, e.source)) for e in corpus.entries)
    return replace(corpus, entries=tuple(entries))


def _with_labels(corpus: Corpus, cues: Sequence[str]) -> Corpus:
    """Where an entry has no label, the names of its cues, or of its epochs, are the classes."""

    def labelled(entry: Entry) -> Entry:
        if entry.label is not None or entry.cue_labels:
            return entry
        names = cues
        if not cues and is_epoched(recording := entry.read()):
            # MNE's epochs have only their own events, and one of these may be called bad.
            names = [
                str(name)
                for *_, name in recording.events
                if name != EPOCH_EDGE
                and (recording.epoch_events is not None or not marks_flaw(name))
            ]
        if not names:
            raise InputError(
                f"{entry.name} has no label. Give a manifest with path, subject and label, a "
                "mapping from labels to recordings, or windows.cues: the events that are classes."
            )
        return replace(entry, cue_labels={name: name for name in names})

    if corpus.classes:
        return corpus
    return replace(corpus, entries=tuple(map(labelled, corpus.entries)))


def as_corpus(
    source: Any,
    *,
    reading: Reading | None = None,
    labelled: bool | None = None,
    cues: Sequence[str] = (),
    paired: bool = False,
    metadata: bool = False,
    target: str | None = None,
) -> Corpus:
    """Make a corpus of any input. This is how the workflows take theirs.

    Parameters
    ----------
    source : path, Corpus, Entry, Recording, MNE Raw or Epochs, list, mapping or tuple
        A path is a file, a folder or a manifest. A list may hold any of these, and a mapping leads
        from labels to them. Under a label may also stand a mapping from subjects to recordings.
        Otherwise a file's name tells its subject, as ``S001R03``, ``Subject01_2`` and ``sub-01``
        do, and an object under a label or without such a name is a subject of its own. In
        ``(X, y, groups)``, X is ``(trials, channels, times)`` or Epochs, and the others have each
        trial's label and subject, or are None.
    reading : Reading, optional
        What the recordings leave unsaid. An entry's or a manifest's own options come first.
    labelled : bool, optional
        With ``None`` a manifest's labels are read if it has any, and with ``False`` never. With
        ``True`` labels are needed, and input without any takes ``cues`` or its epochs' names as
        the classes.
    cues : sequence of str
        The event names that are then the classes.
    paired : bool
        Whether the items at the same place in each label's list are one subject's.
    metadata : bool
        Divide Epochs in memory by the columns ``subject`` and ``session`` of their metadata, as
        the workflows with a model do.
    target : str, optional
        A column of numbers to take as the labels: of a manifest, of participants.tsv or of the
        epochs' metadata. It is also the name for a ``y`` of numbers.

    Returns
    -------
    Corpus
        With at least one entry.

    Notes
    -----
    Two files of one person whose names do not say so count as two subjects, and can land on both
    sides of a split. Name the subjects in a manifest or a mapping.

    Examples
    --------
    >>> from eegtorch.data import as_corpus, simulators
    >>> a, b, c, d = (simulators.band_noise(seconds=2, seed=k).recording for k in range(4))
    >>> corpus = as_corpus({"rest": {"ann": a, "bob": b}, "task": {"ann": c, "bob": d}})
    >>> corpus.subjects, corpus.classes, corpus.label_level
    (['ann', 'bob'], ('rest', 'task'), 'recording')
    """
    reading = reading or Reading()
    if target is not None and labelled:
        labelled = None
    if are_trials(source):
        corpus = trial_corpus(source, reading, labelled, target)
        entries = list(corpus.entries)
        if labelled and source[1] is None and not is_mne_epochs(source[0]):
            raise InputError("y is None; give each trial's label.")
    elif isinstance(source, Mapping):
        sizes = {
            key: len(recordings)
            for key, recordings in source.items()
            if isinstance(recordings, list | tuple)
        }
        if paired and len(set(sizes.values())) > 1:
            raise InputError(
                f"Lists are paired in order, but their lengths differ: {sizes}; give each label "
                "{subject: recording} instead."
            )
        entries = []
        for label, members in source.items():
            entries += _under_label(str(label), members, reading, paired, metadata)
        corpus = Corpus(tuple(entries), classes=tuple(map(str, source)))
    else:
        items = enumerate(as_list(source), 1)
        parts = [_of_item(x, f"recording {k}", None, reading, labelled, metadata) for k, x in items]
        entries = [entry for part in parts for entry in part.entries]
        simulated = any(part.simulated for part in parts)
        skew = parts[0].skew if parts and all(p.skew == parts[0].skew for p in parts) else None
        merged = Corpus(tuple(entries), simulated=simulated, skew=skew)
        merged = renamed_classes(merged, number_spellings(merged.classes))
        corpus = parts[0] if len(parts) == 1 else merged
    if not entries:
        raise InputError("There is no recording to work on; pass at least one.")
    corpus = _told_apart(corpus)
    if target is not None and corpus.target != target:
        return with_target(corpus, target)
    return _with_labels(corpus, cues) if labelled else corpus
