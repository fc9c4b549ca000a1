"""What is kept of subjects between requests, in a store of bounded size."""

from collections import OrderedDict
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from typing import NamedTuple

import numpy as np
import torch

from eegtorch.models import MAX_CALIBRATION_WINDOWS, Tensors
from eegtorch.workflows._serving.protocol import Refusal

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_BYTES_BESIDE_TENSORS = 2**14  # the name, the windows' positions and Python's objects


def rows_of(tensors: Tensors, rows: slice | np.ndarray) -> Tensors:
    return {name: values[rows] for name, values in tensors.items()}


def _stacked(parts: list[Tensors]) -> Tensors:
    """Always a copy, as a view would keep its whole batch alive."""
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


class _Sample(NamedTuple):
    """The summaries of the windows at ``positions`` among the ``n_seen``."""

    summaries: Tensors
    positions: np.ndarray
    n_seen: int

    def thinned(self) -> "_Sample":
        """Evenly spread however they arrived, and in step with no alternation of classes."""
        if len(self.positions) <= MAX_CALIBRATION_WINDOWS:
            return self
        rows = np.sort(np.argsort(self.positions * _GOLDEN_RATIO % 1)[:MAX_CALIBRATION_WINDOWS])
        return _Sample(rows_of(self.summaries, rows), self.positions[rows], self.n_seen)


@dataclass(frozen=True)
class Subject:
    """A sample of their windows in each condition. ``obstacle`` is why there is no calibration."""

    samples: dict[str | None, _Sample] = field(default_factory=dict)
    n_recordings: int = 0
    calibration: Tensors | None = None
    obstacle: str = ""

    def with_recording(self, summaries: Tensors, count: int, condition: str | None) -> "Subject":
        """Until windows have been thinned out it holds all, and so gives what ``predict`` does."""
        if (old := self.samples.get(condition)) is None:
            sample = _Sample(_stacked([summaries]), np.arange(count), count)
        else:
            positions = np.concatenate([old.positions, old.n_seen + np.arange(count)])
            sample = _Sample(_stacked([old.summaries, summaries]), positions, old.n_seen + count)
            if len(old.positions) < old.n_seen:  # or the new windows would outweigh the old
                sample = sample.thinned()
        return Subject({**self.samples, condition: sample}, self.n_recordings + 1)

    def thinned(self) -> "Subject":
        return replace(self, samples={name: part.thinned() for name, part in self.samples.items()})

    def summaries(self) -> Tensors:
        return _stacked([sample.summaries for sample in self.samples.values()])

    def conditions(self) -> list[str | None]:
        """One for each row of ``summaries``."""
        return [name for name, sample in self.samples.items() for _ in sample.positions]

    @property
    def n_bytes(self) -> int:
        groups = [self.calibration or {}, *(sample.summaries for sample in self.samples.values())]
        return _BYTES_BESIDE_TENSORS + sum(x.nbytes for group in groups for x in group.values())


class SubjectStore:
    """When it is full, those who were used longest ago go."""

    def __init__(self, max_bytes: int) -> None:
        self._subjects: OrderedDict[str, Subject] = OrderedDict()
        self._max_bytes, self._n_bytes = max_bytes, 0

    def get(self, name: str) -> Subject:
        if name not in self._subjects:
            raise Refusal(
                HTTPStatus.NOT_FOUND,
                f"The subject {name!r} is not kept: they were never sent, or have made room for "
                "others. Send their recordings, the first with keep=new and others with keep=add.",
            )
        self._subjects.move_to_end(name)
        return self._subjects[name]

    def put(self, name: str, subject: Subject) -> None:
        subject = subject.thinned()
        if subject.n_bytes > self._max_bytes:
            raise Refusal(
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
                f"Keeping the subject {name!r} takes {subject.n_bytes / 2**20:.3g} MB, and "
                f"store_mb is {self._max_bytes / 2**20:.3g}; send less of their signal.",
            )
        if name in self._subjects:
            self._n_bytes -= self._subjects.pop(name).n_bytes
        self._subjects[name] = subject
        self._n_bytes += subject.n_bytes
        while self._n_bytes > self._max_bytes:
            self._n_bytes -= self._subjects.popitem(last=False)[1].n_bytes
