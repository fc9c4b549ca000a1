"""The multivariate methods, with mne-connectivity's ranks, components and patterns.

The signs of MIC and of the patterns are those that LAPACK happens to give an eigenvector. So the
small decompositions are NumPy's here, as they are there.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch._errors import InputError
from eegtorch.compat._arguments import GRANGER, check_whole, is_two_sided, signal_indices, two_sides
from eegtorch.compat._data import Trials
from eegtorch.compat._errors import InputLinAlgError, InputRuntimeError, InputTypeError
from eegtorch.compat._granger import group_granger
from eegtorch.compat._pairs import Transform
from eegtorch.functional import best_phase, exact_products, matrix_power, turned

_RANK_SHARE, _NO_POWER = 1e-6, 1e-14
_STARTS, _DAMPING = 5, 1.0  # of mne-connectivity's search, whose local maxima are its results
Sides = list[np.ndarray]  # something of the seeds, and the same of the targets


class Found(NamedTuple):
    scores: np.ndarray  # (connections, [components,] batch, frequencies)
    patterns: np.ndarray | None  # (2, connections, [components,] channels, batch, frequencies)


def _strongest(real: np.ndarray, rank: int) -> np.ndarray:
    return np.eye(rank) if rank == real.shape[-1] else np.linalg.svd(real)[0][..., :rank]


def _check_room(real: np.ndarray, rank: int) -> None:
    """Whitening would blow up the rounding in a component that the data lacks."""
    actual_rank = np.linalg.matrix_rank(real.sum((0, 1)), hermitian=True, rtol=_NO_POWER)
    if 0 < actual_rank < rank:
        raise InputRuntimeError(
            f"A group's rank is {actual_rank}, below the {rank} that rank asks for."
        )


def _whitened(covariances: Sides, cross: np.ndarray, bases: Sides) -> tuple[np.ndarray, Sides]:
    """The coherency of the two sides once each is white within its basis, and the whiteners."""
    within = [torch.from_numpy(u.mT @ real @ u) for real, u in zip(covariances, bases, strict=True)]
    first, second = whiteners = [matrix_power(real, -0.5).numpy() for real in within]
    return first @ bases[0].mT @ cross @ bases[1] @ second, whiteners


def _directions(real: np.ndarray, count: int) -> Sides:
    """The first left and right singular vectors."""
    return [np.linalg.eigh(m @ m.mT)[1][..., : -count - 1 : -1] for m in (real, real.mT)]


def _mic(block: np.ndarray, count: int, is_one_group: bool) -> tuple[np.ndarray, Sides]:
    left, right = _directions(block.imag, count)
    if is_one_group:  # Its singular values come in equal pairs, so their vectors do not pair up.
        right = block.imag.mT @ left
        right /= np.maximum(np.linalg.norm(right, axis=-2, keepdims=True), np.finfo(float).tiny)
    return (left * (block.imag @ right)).sum(-2), [left, right]


def _cacoh(covariances: Sides, cross: np.ndarray, count: int) -> tuple[np.ndarray, Sides]:
    """Each further component is sought at right angles to the filters of those before it."""
    scores, filters = [], [real[..., :0] for real in covariances]
    for k in range(count):
        bases = [np.linalg.svd(w)[0][..., k:] if k else np.eye(w.shape[-2]) for w in filters]
        block, whiteners = _whitened(covariances, cross, bases)
        best, _, phase = best_phase(torch.from_numpy(block), _STARTS, _DAMPING)
        scores.append(torch.polar(best, -phase).numpy())
        directions = _directions(turned(torch.from_numpy(block), phase).numpy(), 1)
        steps = zip(filters, bases, whiteners, directions, strict=True)
        filters = [np.concatenate([w, basis @ t @ v], -1) for w, basis, t, v in steps]
    return np.stack(scores, -1), filters


def _summed_products(z: Tensor) -> Tensor:
    samples = z.flatten(-2)
    # A last batch may hold a single epoch, and a zero adds nothing.
    return exact_products(samples if samples.shape[-1] > 1 else pad(samples, (0, 1)))


def _checked_rank(rank: Any, sizes: np.ndarray) -> Any:
    fits = is_two_sided(rank) and all(len(side) == sizes.shape[1] for side in rank)
    if not fits or not ((np.array(rank) > 0) & (np.array(rank) <= sizes)).all():
        raise InputTypeError(
            "rank must be (seeds' ranks, targets' ranks), each from 1 to its group's size."
        )
    return rank


class Groups:
    """``signals`` are those that the connections use."""

    is_steady = False

    def __init__(
        self,
        methods: Sequence[str],
        indices: Any,
        trials: Trials,
        rank: Any,
        n_components: int | None,
        lags: int,
    ) -> None:
        count, is_granger = trials.n_signals, bool(set(methods) & set(GRANGER))
        if indices is None and is_granger:
            raise InputError("Granger causality needs indices, of its seeds and its targets.")
        given = ([trials.good], [trials.good]) if indices is None else two_sides(indices)
        ends = [[signal_indices(group, count) for group in side] for side in given]
        self._ends = list(zip(*ends, strict=True))
        for seeds, targets in self._ends:
            parts = [np.r_[seeds, targets]] if is_granger else [seeds, targets]
            if any(len(set(part)) < len(part) for part in parts):
                raise InputError(
                    "indices repeats a channel within a group or, for Granger causality, in a "
                    "connection's seeds and targets."
                )
        self.signals = np.unique(np.concatenate([*ends[0], *ends[1]]))
        sizes = np.array([[len(group) for group in side] for side in ends])
        self._finds_rank, self._width, self._n_components = rank is None, sizes.max(), n_components
        self.rank = tuple(sizes) if rank is None else _checked_rank(rank, sizes)
        self._count_components()
        check_whole("gc_n_lags", lags, 1)
        self.methods, self._lags, self._count, self.indices = methods, lags, count, None
        if indices is not None:
            padded = [
                [np.pad(g, (0, self._width - len(g)), constant_values=-1) for g in side]
                for side in ends
            ]
            self.indices = tuple(
                np.ma.masked_values(np.array(side, np.int32), -1) for side in padded
            )

    def _count_components(self) -> None:
        lowest = int(np.min(self.rank))
        self.components = lowest if self._n_components is None else self._n_components
        check_whole("n_components", self.components, 1)
        if self.components > lowest:
            raise InputError(f"n_components is above the lowest rank, {lowest}.")

    def lower_ranks(self, batch: np.ndarray) -> None:
        """Unless they were given, to the lowest in any epoch of ``(epochs, signals, ...)``."""
        if not np.isfinite(batch).all():
            raise InputLinAlgError("data holds samples that are not finite.")
        if not self._finds_rank:
            return
        for k, ends in enumerate(self._ends):
            for ranks, group in zip(self.rank, ends, strict=True):
                group_data = batch[:, np.searchsorted(self.signals, group)]
                group_data = group_data.reshape(*group_data.shape[:2], -1)
                values = np.linalg.svd(group_data, compute_uv=False)
                ranks[k] = min(ranks[k], (values >= _RANK_SHARE * values[:, :1]).sum(1).min())
        self._count_components()

    def reduced(self, z: Tensor) -> list[Tensor]:
        """``(..., signals, samples, tapers)`` to mean cross-spectra, which serve all methods."""
        return [_summed_products(z) / z.shape[-2]]

    def across(self, trials: Trials, transform: Transform) -> list[list[Tensor]]:
        """For each block, ``reduced`` over all epochs."""
        totals: dict[int, Tensor] = {}
        for batch in trials.batches(self.signals):
            self.lower_ranks(trials.for_ranks(batch) if self._finds_rank else batch)
            for k, z in enumerate(transform(batch)):
                totals[k] = totals.get(k, 0) + _summed_products(z)
        return [[total / trials.n_read] for total in totals.values()]

    def about(self, method: str) -> dict[str, Any]:
        several = self.components > 1 and method in ("cacoh", "mic")
        attributes = {"rank": self.rank, "n_lags": self._lags if method in GRANGER else None}
        return attributes | ({"components": np.arange(self.components) + 1} if several else {})

    def _connection(
        self, method: str, products: np.ndarray, k: int, apart: bool, device: torch.device
    ) -> tuple[np.ndarray, Sides]:
        """Scores as (batch, frequencies, components), and patterns with channels before those."""
        seeds, targets = ends = [np.searchsorted(self.signals, group) for group in self._ends[k]]
        covariances = [products.real[..., group[:, None], group] for group in ends]
        cross, ranks = products[..., seeds[:, None], targets], [int(side[k]) for side in self.rank]
        if method in GRANGER:
            totals = (real.sum(1 if apart else (0, 1), keepdims=True) for real in covariances)
            u, v = map(_strongest, totals, ranks)
            rows = [
                [(a.mT @ products[..., i[:, None], j] @ b) for b, j in ((u, seeds), (v, targets))]
                for a, i in ((u, seeds), (v, targets))
            ]
            both = np.block(rows) if method == "gc" else np.block(rows).conj()
            return group_granger(both, ranks[0], self._lags, device)[..., None], []
        for real, rank in zip(covariances, ranks, strict=True):
            _check_room(real, rank)
        bases, is_one_group = list(map(_strongest, covariances, ranks)), set(seeds) == set(targets)
        if method == "cacoh":
            within = [u.mT @ real @ u for real, u in zip(covariances, bases, strict=True)]
            scores, filters = _cacoh(within, bases[0].mT @ cross @ bases[1], self.components)
        else:
            block = _whitened(covariances, cross, bases)[0]
            if method == "mim":
                return (block.imag**2).sum((-2, -1))[..., None] / (1 + is_one_group), []
            scores, filters = _mic(block, self.components, is_one_group)
        return scores, [
            real @ u @ w for real, u, w in zip(covariances, bases, filters, strict=True)
        ]

    def found(self, method: str, products: Tensor, apart: bool) -> Found:
        """Of ``(batch, frequencies, signals, signals)``. Epochs are ``apart``; times are not."""
        given = products.cpu().numpy()
        each = [
            self._connection(method, given, k, apart, products.device)
            for k in range(len(self._ends))
        ]
        scores = np.moveaxis(np.stack([score for score, _ in each]), -1, 1)
        components = slice(None) if "components" in self.about(method) else 0
        if not each[0][1]:
            return Found(scores[:, components], None)
        width, blank = (self._count, 0) if self.indices is None else (self._width, np.nan)
        patterns = np.full((2, len(each), self.components, width, *given.shape[:2]), blank, float)
        for k, (_, sides) in enumerate(each):
            for side, values in enumerate(sides):
                rows = self.signals if self.indices is None else np.arange(values.shape[-2])
                patterns[side, k][:, rows] = values.transpose(3, 2, 0, 1)
        return Found(scores[:, components], patterns[:, :, components])
