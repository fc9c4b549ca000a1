"""Who is compared with whom."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from string import ascii_lowercase
from typing import NamedTuple, TypeVar

import numpy as np

from eegtorch._errors import InputError
from eegtorch.data import Corpus, Entry, natural_key
from eegtorch.stats import PAIRED_TESTS
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._shared.notes import Notes
from eegtorch.workflows._shared.predictions import positive_class

_FEWEST, _FEWEST_FOR_A_SCORE, _MOST_SIDES = 3, 5, 12

T = TypeVar("T")


class Cell(NamedTuple):
    """Recordings of one cell are averaged, so that each subject counts once in a test."""

    side: str
    condition: str
    subject: str


@dataclass(frozen=True)
class Contrast:
    """Values of the column ``by``. If ``split``, each value of the other is tested alone.

    By a "score", its name is the one side, which takes in the labels or conditions ``among``;
    then each condition is tested alone, and if ``split`` each label too.
    """

    by: str
    sides: tuple[str, ...]
    split: bool
    among: Sequence[str] = ()

    def cells(self, entry: Entry) -> dict[str | None, Cell]:
        """The entry's cell for each cue, or under None for all its signal."""
        labels: dict[str | None, str | None] = {None: entry.label}
        if entry.cue_labels:
            labels = dict(entry.cue_labels.items())
        cells = {}
        for cue, label in labels.items():
            side, other = (label, entry.condition)[:: -1 if self.by == "condition" else 1]
            if self.by != "score" and side in self.sides:
                cells[cue] = Cell(str(side), (other or "") if self.split else "", entry.subject)
            elif self.by == "score" and (not self.among or {side, other} & set(self.among)):
                apart = dict.fromkeys(filter(None, [self.split and side, other]))
                cells[cue] = Cell(self.sides[0], ", ".join(map(str, apart)), entry.subject)
        return cells


@dataclass(frozen=True)
class Design:
    """``subjects`` lists those of each side; if paired, the lists are the same.

    ``test`` is that of two sides. ``subject_values`` holds each cell's score, if the one side is a
    score, and then its covariates.
    """

    sides: tuple[str, ...]
    test: str
    subjects: tuple[list[str], ...]
    conditions: list[str]
    cells: frozenset[Cell]
    subject_values: Mapping[Cell, np.ndarray] = field(default_factory=dict)

    @property
    def paired(self) -> bool:
        return self.test in PAIRED_TESTS

    @property
    def by_score(self) -> bool:
        return len(self.sides) == 1

    @property
    def is_plain(self) -> bool:
        """Whether it is two sides and nothing more."""
        return len(self.sides) == 2 and not self.subject_values

    @property
    def groups(self) -> tuple[str, ...]:
        """The sides, or the two ends of the score."""
        return (
            tuple(f"{end} {self.sides[0]}" for end in ("low", "high"))
            if self.by_score
            else self.sides
        )

    @property
    def ends(self) -> list[str]:
        """Of the names of each side's columns."""
        if self.by_score:
            return [""]
        return [f"_{letter}" for letter in ascii_lowercase[: len(self.sides)]]

    @property
    def test_name(self) -> str:
        if self.by_score:
            return "spearman"
        if self.subject_values:
            return "rank_ancova"
        return self.test if self.is_plain else "friedman" if self.paired else "kruskal_wallis"

    def predictors(self, condition: str) -> tuple[np.ndarray, np.ndarray]:
        """What is tested and the covariates, for one side's subjects after another's."""
        cells = [
            Cell(side, condition, subject)
            for side, subjects in zip(self.sides, self.subjects, strict=True)
            for subject in subjects
        ]
        absent = np.full(len(next(iter(self.subject_values.values()), ())), np.nan)
        subject_values = np.array([self.subject_values.get(cell, absent) for cell in cells])
        if self.by_score:
            return subject_values[:, :1], subject_values[:, 1:]
        indicators = [[c.side == side for side in self.sides[1:]] for c in cells]
        return np.array(indicators, float), subject_values

    def positive_last(self, pair: Sequence[T]) -> tuple[T, T]:
        """One thing for each of two sides, in the order that a ROC takes them."""
        first, second = pair
        return (second, first) if positive_class(self.sides) == self.sides[0] else (first, second)

    def between(self, first: int, second: int) -> "Design":
        subjects = self.subjects[first], self.subjects[second]
        return replace(self, sides=(self.sides[first], self.sides[second]), subjects=subjects)


def _by_score(
    corpus: Corpus, study: Study, names_by_column: Mapping[str, list[str]], notes: Notes
) -> Contrast:
    if unknown := [
        name for name in study.sides if not any(name in names for names in names_by_column.values())
    ]:
        raise InputError(f"contrast names {unknown[0]!r}, which is no label or condition.")
    split = corpus.label_level != "subject"
    labels = [name for name in corpus.classes if name in study.sides] or corpus.classes
    if not split and len(labels) > 1 and "label" not in study.covariate_names:
        notes.add(
            f"The correlation pools {', '.join(labels)}, so it may only show that they differ; "
            "covariates=[label] looks within the groups, and contrast=[A] at one."
        )
    return Contrast("score", (str(study.score),), split, study.sides)


def find_contrast(corpus: Corpus, study: Study, notes: Notes) -> Contrast:
    conditions = list(dict.fromkeys(e.condition for e in corpus.entries if e.condition))
    values = {"label": list(corpus.classes), "condition": conditions}
    if study.score:
        return _by_score(corpus, study, values, notes)
    columns = [study.by] if study.by else list(values)
    fitting = [c for c in columns if len(values[c]) > 1 and set(study.sides) <= set(values[c])]
    available = "; ".join(f"{c}s: {', '.join(names) or 'none'}" for c, names in values.items())
    if not fitting or len(study.sides or values[fitting[0]]) > _MOST_SIDES:
        remedy = f"name two to {_MOST_SIDES} with contrast=[A,B], or a column of numbers as score="
        if max(map(len, values.values())) < 2:
            remedy = "list the recordings in a manifest with path, subject and label"
        raise InputError(
            f"A comparison needs two labels or two conditions ({available}); {remedy}."
        )
    by, sides = fitting[0], tuple(study.sides or values[fitting[0]])
    notes.name(
        f"These recordings have no {by} and are left out",
        (e.name for e in corpus.entries if not getattr(e, by) and not e.cue_labels),
    )
    split = Contrast(by, sides, True)
    cells = [cell for entry in corpus.entries for cell in split.cells(entry).values()]
    others = [{cell.condition for cell in cells if cell.side == side} for side in sides]
    # If the other column only repeats the sides, splitting by it would leave nothing to compare.
    return Contrast(by, sides, bool(set.intersection(*others)))


def _sorted(subjects: Iterable[str]) -> list[str]:
    return sorted(set(subjects), key=natural_key)


def _choose_test(study: Study, sides: tuple[str, ...], members: list[set[str]]) -> str:
    counts = Counter(subject for group in members for subject in group)
    paired, both = study.paired, {subject for subject, count in counts.items() if count > 1}
    several = ("both " if len(sides) == 2 else "more than one of ") + " and ".join(sides)
    if study.test is not None:
        if paired not in (None, study.test in PAIRED_TESTS):
            raise InputError(f"test={study.test} does not go with paired={paired}; drop one.")
        paired = study.test in PAIRED_TESTS
    if paired is False and both:
        raise InputError(
            f"Two groups must not share subjects, but {', '.join(_sorted(both))} have {several}; "
            "use test=signed_rank, or give each person a name of their own."
        )
    if paired and not both:
        raise InputError(
            f"A paired test needs subjects with {several}, but these have only "
            f"one: {', '.join(_sorted(counts))}. For two groups use test=rank_sum."
        )
    return study.test or ("signed_rank" if both else "rank_sum")


def _too_few_arrangements(sizes: list[int], paired: bool, alpha: float) -> bool:
    if len(sizes) != 2:
        return False
    return (2 ** sizes[0] if paired else math.comb(sum(sizes), sizes[0])) < 2 / max(alpha, 1e-12)


def make_design(
    cells: Iterable[Cell], contrast: Contrast, study: Study, notes: Notes, exclusions: str = ""
) -> Design:
    """Leaves out, by name, unpaired subjects and conditions with too few subjects.

    ``exclusions`` says which recordings were lost before, as the cause if too few are left.
    """
    cells, sides = list(cells), contrast.sides
    test = _choose_test(study, sides, [{c.subject for c in cells if c.side == s} for s in sides])
    paired, fewest = test in PAIRED_TESTS, _FEWEST_FOR_A_SCORE if study.score else _FEWEST
    compared, conditions, problems = set[Cell](), [], []
    for condition in dict.fromkeys(cell.condition for cell in cells):
        members = [{c.subject for c in cells if c[:2] == (side, condition)} for side in sides]
        where = f" in {condition}" if condition else ""
        if paired:
            for side, present in zip(sides, members, strict=True):
                unpaired = _sorted(set.union(*members) - present)
                notes.name(f"Unpaired subjects, who lack {side}{where}, are left out", unpaired)
            members = [set.intersection(*members)] * len(sides)
        groups = dict(zip(sides, members, strict=True))
        named = {" paired with ".join(sides): members[0]} if paired else groups
        small = [
            f"{name}{where} has {len(group)} ({', '.join(_sorted(group)) or 'nobody'})"
            for name, group in named.items()
            if len(group) < fewest
        ]
        problems += small
        if small:
            continue
        if _too_few_arrangements(list(map(len, members)), paired, study.alpha):
            sizes = " and ".join(f"{name} ({len(group)})" for name, group in named.items())
            notes.add(f"Too few subjects{where} for any p to reach {study.alpha:g}: {sizes}.")
        conditions.append(condition)
        compared |= {Cell(side, condition, who) for side, group in groups.items() for who in group}
    if not conditions:
        remedy = "Add recordings, or check the labels."
        if len(sides) > 2:
            remedy += f" Of the {contrast.by}s: {', '.join(sides)}, contrast=[A,B] chooses two."
        raise InputError(
            f"A test needs {fewest} subjects in each group, but "
            f"{'; '.join(problems) or 'none is left'}. {exclusions or remedy}"
        )
    notes.name(f"Not tested, for having fewer than {fewest} subjects", problems)
    subjects = tuple(_sorted(c.subject for c in compared if c.side == side) for side in sides)
    return Design(sides, test, subjects, conditions, frozenset(compared))
