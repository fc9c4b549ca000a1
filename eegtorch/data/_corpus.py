"""What a data set is before any file is opened: a list of labelled entries."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from eegtorch._errors import InputError
from eegtorch.data._io.options import Reading
from eegtorch.data._io.read import as_recording, read_shared
from eegtorch.data._recording import Recording

MIRRORED_HANDS = {"left": "right", "right": "left"}


@dataclass(frozen=True, eq=False)
class Entry:
    """A recording, or its span from ``start`` to ``stop`` seconds, and whose it is.

    Its windows all have the class ``label``, unless ``cue_labels`` maps event names to classes.
    ``source`` may also be given as a string or as an MNE ``Raw`` or ``Epochs``. ``columns`` holds
    what else is known, such as ``{"age": 71}``; no model is given it.
    """

    source: Path | Recording
    subject: str
    label: str | None = None
    cue_labels: Mapping[str, str] = field(default_factory=dict)
    condition: str | None = None
    start: float | None = None
    stop: float | None = None
    reading: Reading = field(default_factory=Reading)
    columns: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "reading", self.reading or Reading())
        if isinstance(self.source, str | os.PathLike):
            object.__setattr__(self, "source", Path(self.source))
        elif not isinstance(self.source, Recording):
            object.__setattr__(self, "source", as_recording(self.source, **vars(self.reading)))
        start, stop = self.start or 0.0, math.inf if self.stop is None else self.stop
        if not 0 <= start < stop:
            raise InputError(
                f"{self.name}: start ({start:g}) must be 0 or more, and stop ({stop:g}) later."
            )

    @property
    def name(self) -> str:
        return self.source.name if isinstance(self.source, Recording) else str(self.source)

    def read(self) -> Recording:
        """The whole recording. Spans of one file share its samples, which are then read-only."""
        if isinstance(self.source, Recording):
            return self.source
        if self.start is None:
            return as_recording(self.source, **vars(self.reading))
        return read_shared(self.source, self.reading)


@dataclass(frozen=True, eq=False)
class Corpus:
    """Labelled entries. ``classes`` fixes the order of the classes; by default they are sorted.

    ``mirror_classes`` says what each class becomes when the hemispheres are swapped, and so allows
    that augmentation. ``credit`` is printed in reports. ``channels`` are used unless the
    preprocessing names others, and ``covariates`` are the entries' columns that a control sees.
    ``skew`` holds the amplifier's known delays, as ``Preprocessing`` takes them.
    """

    entries: tuple[Entry, ...]
    name: str = "recordings"
    classes: tuple[str, ...] = ()
    simulated: bool = False
    mirror_classes: Mapping[str, str] | None = None
    credit: str = ""
    channels: tuple[str, ...] | None = None
    covariates: tuple[str, ...] = ()
    skew: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "entries", tuple(self.entries))
        if not self.classes:
            labels = {entry.label for entry in self.entries if entry.label is not None}
            labels.update(label for entry in self.entries for label in entry.cue_labels.values())
            object.__setattr__(self, "classes", tuple(sorted(labels, key=natural_key)))

    def with_reading(self, reading: Reading | None) -> "Corpus":
        """The corpus with these reading options wherever an entry has none of its own."""
        entries = (replace(entry, reading=entry.reading.over(reading)) for entry in self.entries)
        return replace(self, entries=tuple(entries))

    @property
    def subjects(self) -> list[str]:
        return sorted({entry.subject for entry in self.entries}, key=natural_key)

    @property
    def cues(self) -> tuple[str, ...]:
        return tuple(sorted({cue for entry in self.entries for cue in entry.cue_labels}))

    @property
    def label_level(self) -> str:
        """What a label belongs to: a ``"window"``, a ``"recording"`` or a ``"subject"``."""
        if self.cues:
            return "window"
        pairs = {(entry.subject, entry.label) for entry in self.entries}
        return "subject" if len(pairs) == len(self.subjects) else "recording"


def natural_key(text: str) -> tuple[list[int | str], str]:
    """Sorts S2 before S10."""
    parts = re.split(r"([0-9]+)", text)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], text
