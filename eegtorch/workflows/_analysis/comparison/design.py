"""Who is compared with whom."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from eegtorch._errors import InputError
from eegtorch.data import Corpus, Entry, natural_key
from eegtorch.stats import PAIRED_TESTS
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.measuring import two_names
from eegtorch.workflows._analysis.segments import Notes

_FEWEST = 3


class Cell(NamedTuple):
    """Recordings of one cell are averaged, so that each subject counts once in a test."""

    side: str
    condition: str
    subject: str


@dataclass(frozen=True)
class Contrast:
    """Two values of the column ``by``. If ``split``, each value of the other is tested alone."""

    by: str
    sides: tuple[str, str]
    split: bool

    def cells(self, entry: Entry) -> dict[str | None, Cell]:
        """The entry's cell for each cue, or under None for all its signal."""
        labels: dict[str | None, str | None] = {None: entry.label}
        if entry.cue_labels:
            labels = dict(entry.cue_labels.items())
        cells = {}
        for cue, label in labels.items():
            side, other = (label, entry.condition)[:: 1 if self.by == "label" else -1]
            if side in self.sides:
                cells[cue] = Cell(str(side), (other or "") if self.split else "", entry.subject)
        return cells


@dataclass(frozen=True)
class Design:
    """``subjects`` lists those of each side; if paired, the two lists are the same."""

    sides: tuple[str, str]
    test: str
    subjects: tuple[list[str], list[str]]
    conditions: list[str]
    cells: frozenset[Cell]

    @property
    def paired(self) -> bool:
        return self.test in PAIRED_TESTS


def find_contrast(corpus: Corpus, study: Study, notes: Notes) -> Contrast:
    conditions = list(dict.fromkeys(e.condition for e in corpus.entries if e.condition))
    values = {"label": list(corpus.classes), "condition": conditions}
    wanted = None if study.contrast is None else two_names(study.contrast)
    columns = [study.by] if study.by else list(values)
    fitting = [c for c in columns if len(values[c]) > 1 and set(wanted or ()) <= set(values[c])]
    known = "; ".join(f"{c}s: {', '.join(found) or 'none'}" for c, found in values.items())
    if not fitting or (wanted is None and len(values[fitting[0]]) > 2):
        remedy = "name two with contrast=[A,B]"
        if max(map(len, values.values())) < 2:
            remedy = "list the recordings in a manifest with path, subject and label"
        raise InputError(f"A comparison needs two labels or two conditions ({known}); {remedy}.")
    by, sides = fitting[0], wanted or two_names(values[fitting[0]])
    notes.name(
        f"These recordings have no {by} and are left out",
        (e.name for e in corpus.entries if not getattr(e, by) and not e.cue_labels),
    )
    split = Contrast(by, sides, True)
    cells = [cell for entry in corpus.entries for cell in split.cells(entry).values()]
    first, second = ({cell.condition for cell in cells if cell.side == side} for side in sides)
    # If the other column only repeats the sides, splitting by it would leave nothing to compare.
    return Contrast(by, sides, bool(first & second))


def _sorted(subjects: Iterable[str]) -> list[str]:
    return sorted(set(subjects), key=natural_key)


def _choose_test(study: Study, sides: tuple[str, str], first: set[str], second: set[str]) -> str:
    paired, both = study.paired, first & second
    if study.test is not None:
        if paired not in (None, study.test in PAIRED_TESTS):
            raise InputError(f"test={study.test} does not go with paired={paired}; drop one.")
        paired = study.test in PAIRED_TESTS
    if paired is False and both:
        raise InputError(
            f"Two groups must not share subjects, but {', '.join(_sorted(both))} have both "
            f"{' and '.join(sides)}; use test=signed_rank, or give each person a name of their own."
        )
    if paired and not both:
        raise InputError(
            f"A paired test needs subjects with both {' and '.join(sides)}, but these have only "
            f"one: {', '.join(_sorted(first | second))}. For two groups use test=rank_sum."
        )
    return study.test or ("signed_rank" if both else "rank_sum")


def make_design(cells: Iterable[Cell], contrast: Contrast, study: Study, notes: Notes) -> Design:
    """Leaves out, by name, unpaired subjects and conditions with too few subjects."""
    cells, sides = list(cells), contrast.sides
    test = _choose_test(study, sides, *({c.subject for c in cells if c.side == s} for s in sides))
    kept, conditions, problems = set[Cell](), [], []
    for condition in dict.fromkeys(cell.condition for cell in cells):
        members = [{c.subject for c in cells if c[:2] == (side, condition)} for side in sides]
        where = f" in {condition}" if condition else ""
        if test in PAIRED_TESTS:
            for side, lacking in zip(sides, members[::-1], strict=True):
                unpaired = _sorted(lacking - set.intersection(*members))
                notes.name(f"Unpaired subjects, who lack {side}{where}, are left out", unpaired)
            members = [set.intersection(*members)] * 2
        groups = dict(zip(sides, members, strict=True))
        named = {" paired with ".join(sides): members[0]} if test in PAIRED_TESTS else groups
        small = [
            f"{name}{where} has {len(group)} ({', '.join(_sorted(group)) or 'nobody'})"
            for name, group in named.items()
            if len(group) < _FEWEST
        ]
        problems += small
        if small:
            continue
        n, m = map(len, members)
        arrangements = 2**n if test in PAIRED_TESTS else math.comb(n + m, n)
        if arrangements < 2 / max(study.alpha, 1e-12):
            sizes = " and ".join(f"{name} ({len(group)})" for name, group in named.items())
            notes.add(f"Too few subjects{where} for any p to reach {study.alpha:g}: {sizes}.")
        conditions.append(condition)
        kept |= {Cell(side, condition, who) for side, group in groups.items() for who in group}
    if not conditions:
        raise InputError(
            f"A test needs {_FEWEST} subjects on each side, but "
            f"{'; '.join(problems) or 'none is left'}. Add recordings, or check the labels."
        )
    notes.name(f"Not tested, for having fewer than {_FEWEST} subjects", problems)
    first, second = (_sorted(c.subject for c in kept if c.side == side) for side in sides)
    return Design(sides, test, (first, second), conditions, frozenset(kept))
