"""How are these files read?"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from eegtorch._checks import check_count
from eegtorch._errors import InputError, MissingExtraError
from eegtorch._settings import tracked
from eegtorch._wording import counted, listed
from eegtorch.data import Corpus, Description, Reading, cues_by_event, describe
from eegtorch.workflows._shared.inputs import Group, corpus_of

_MOST_NAMES, _MOST_EVENTS, _MOST_FILES = 300, 40, 4


@dataclass(frozen=True)
class Inspection:
    """A description of each file that was looked at, and the ``errors`` of the others by path.

    Print it to read it.
    """

    corpus: Corpus
    files: list[Description]
    errors: dict[str, str]
    unseen: int

    def __str__(self) -> str:
        alike: dict[str, list[Description]] = {}
        for file in self.files:
            layout = file.sfreq, file.unit, file.ch_names, file.left_out, file.renamed
            alike.setdefault(repr(layout), []).append(file)
        blocks = [_overview(self)] if len(self.corpus.entries) > 1 else []
        blocks += [_details(files) for files in alike.values()]
        if self.errors:
            blocks.append([f"Not read: {message}" for message in self.errors.values()])
        return "\n\n".join(_printable(block) for block in blocks)


def _printable(lines: Sequence[str]) -> str:
    """A file's own text must not steer the terminal."""
    return "\n".join("".join(c if c.isprintable() else repr(c)[1:-1] for c in x) for x in lines)


def _span(values: Sequence[float], form: str) -> str:
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def _counts(counts: Counter[str]) -> str:
    return listed([f"{name!r} {count:,}" for name, count in counts.most_common()], _MOST_EVENTS)


def _events_of(files: Sequence[Description]) -> Counter[str]:
    return sum((Counter(file.events) for file in files), Counter[str]())


def _overview(inspection: Inspection) -> list[str]:
    corpus = inspection.corpus
    sizes = counted(len(corpus.entries), "recording"), counted(len(corpus.subjects), "subject")
    files = len({entry.name for entry in corpus.entries})
    within = f", in {counted(files, 'file')}" if files < len(corpus.entries) else ""
    lines = [f"{corpus.name}: {' of '.join(sizes)}{within}"]
    for column in ("label", "condition"):
        if counts := Counter(filter(None, (getattr(e, column) for e in corpus.entries))):
            lines.append(f"  {column + 's':<12}{_counts(counts)}")
    events = _events_of(inspection.files)
    matched = cues_by_event(events, corpus.cues)
    for cue in corpus.cues:
        count = sum(events[name] for name, matched_cue in matched.items() if matched_cue == cue)
        lines.append(f"  {'cue':<12}{cue!r}: {counted(count, 'event') if count else 'NO EVENT'}")
    if inspection.unseen:
        lines.append(
            f"  {counted(inspection.unseen, 'more file')} not looked at; limit=null takes all."
        )
    return lines


def _details(files: list[Description]) -> list[str]:
    """Of files that have the same rate, unit and channels."""
    first = files[0]

    def each(texts: Sequence[str]) -> str:
        named = zip(texts, files, strict=True)
        return "; ".join(
            [f"{t}{f' in {f.path.name}' if len(files) > 1 else ''}" for t, f in named if t][:8]
        )

    amplitude = _span([1e6 * file.amplitude for file in files], ".3g")
    epochs = [file.epochs for file in files]
    gaps = [f"at {listed([f'{t:g}' for t in f.gaps], 6)} s" if f.gaps else "" for f in files]
    rows = [
        ("rate", f"{first.sfreq:g} Hz"),
        ("length", f"{_span([file.duration for file in files], ',.6g')} s"),
        ("epochs", _span(epochs, "d") if any(epochs) else ""),
        ("unit", f"{first.unit}; the typical amplitude is {amplitude} µV"),
        ("EEG", f"{len(first.ch_names)}: {listed(first.ch_names, _MOST_NAMES)}"),
        ("renamed", listed([f"{old!r} to {new}" for old, new in first.renamed.items()], 6)),
        ("marked bad", each([listed(file.bads) for file in files])),
        *(("not EEG", f"{listed(names)} ({why})") for why, names in first.left_out.items()),
        ("events", _counts(_events_of(files)) or "none"),
        ("gaps", each(gaps) or "none"),
    ]
    notes: dict[str, list[str]] = {}
    for file in files:
        for note in file.notes:
            notes.setdefault(note.replace(str(file.path), "The file"), []).append(file.path.name)
    for note, names in notes.items():
        rows.append(("note", note + (f" ({listed(names, 2)})" if len(names) < len(files) else "")))
    title = (
        listed([file.path.name for file in files], _MOST_FILES) if files[1:] else str(first.path)
    )
    return [title, *(f"  {key:<12}{text}" for key, text in rows if text)]


@tracked
def inspect(
    source: str | Path | Sequence[str | Path],
    *,
    reading: Group[Reading] = None,
    limit: int | None = 100,
) -> Inspection:
    """Show how a file, a folder or a manifest is read, and each guess that this takes.

    Parameters
    ----------
    source : str, Path or list of them
        The file, folder or manifest. A single file that cannot be read raises its error; among
        several, it is listed.
    reading : Reading or mapping, optional
        Reading options to try.
    limit : int or None
        How many of the first files to look at; ``None`` for all.

    Returns
    -------
    Inspection
        Print it to read it. Its ``files`` describe each file, with ``path``, ``sfreq`` in Hz,
        ``duration`` in seconds, ``unit``, the typical ``amplitude`` in volts, ``ch_names``,
        ``renamed``, ``bads``, ``left_out``, ``events``, ``epochs``, ``gaps`` and ``notes``.
        ``errors`` has the messages of the unreadable ones by path, ``unseen`` counts those beyond
        ``limit``, and ``corpus`` lists all.

    Notes
    -----
    Amplitudes are judged by each file's first 30 s.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.data import Reading
    >>> from eegtorch.workflows import inspect
    >>> np.save("rest.npy", np.random.default_rng(0).normal(0, 20, (3, 1000)))
    >>> found = inspect("rest.npy", reading=Reading(sfreq=250, ch_names=["T3", "Cz", "ECG"]))
    >>> found.files[0].ch_names, found.files[0].duration, found.errors
    (['T7', 'Cz'], 4.0, {})
    """
    if limit is not None:
        check_count("limit", limit, 1)
    corpus = corpus_of(
        [Path(path) for path in source] if isinstance(source, list | tuple) else Path(str(source)),
        reading,
    )
    entries = list({(e.name, repr(e.reading)): e for e in corpus.entries}.values())
    files, errors = [], {}
    for entry in entries[:limit]:
        try:
            files.append(describe(Path(entry.name), entry.reading, corpus.cues))
        except (InputError, MissingExtraError) as error:
            if len(entries) == 1:
                raise
            errors[entry.name] = str(error)
    return Inspection(corpus, files, errors, len(entries) - len(entries[:limit]))
