"""Measures of samples that come in parts, of which only sums are kept."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch.functional._checks import ratio
from eegtorch.functional._chunks import cpu_budget, in_chunks
from eegtorch.functional._pairs import SharedSums, Tapered, pair_means
from eegtorch.functional._trials.reducing import can_list, is_sparse, over_samples
from eegtorch.kernels import LAG, PRODUCT, SIGN, SQUARE, items_at_once, listed_means

Term = tuple[int, bool, float]  # the arguments of ``SharedSums.planes``


def _terms_of(functions: Sequence[Callable[..., Tensor]]) -> list[Term]:
    sums = SharedSums(torch.ones(2, 2, dtype=torch.complex128, device="cpu"))
    for function in functions:
        function(sums)
    return sums.terms


def _units(term: Term, scale: Tensor) -> tuple[Tensor | float, Tensor | float]:
    """What the two planes grow by, as the product of a pair's channels grows by ``scale``."""
    kind, phase_only, _ = term
    if phase_only:
        return 1.0, 1.0
    return 1.0 if kind == SIGN else scale.square() if kind == SQUARE else scale, scale


def _both_planes(term: Term, z: Tensor | Tapered) -> Tensor:
    first, second, _ = pair_means(z, term[0], phase_only=term[1], softness=term[2])
    return torch.complex(first, second)


def _products(z: Tensor, pairs: Tensor, at_once: int) -> Tensor:
    """``(pairs, batch)`` sums over samples and tapers. Few samples would leave a kernel idle."""
    rows = z.permute(2, 3, 1, 0).flatten(0, 1)  # as an FFT leaves them
    parts = (
        torch.linalg.vecdot(rows[:, some[:, 1]], rows[:, some[:, 0]], dim=0)
        for some in pairs.split(min(at_once, items_at_once(z, rows[:, 0].numel(), cpu_budget())))
    )
    return torch.cat(list(parts))


class _OfPairs(SharedSums):
    """Planes that are known already, with each pair as two channels of its own."""

    def __init__(self, planes: dict[Term, Tensor], live: Tensor, samples: int) -> None:
        self._gain, self.shape = live, torch.Size([*live.shape, samples])
        self._planes = {}
        for term, means in planes.items():
            matrices = means.new_zeros(len(means), 2, 2, 2)
            matrices[..., 0, 1] = matrices[..., 1, 0] = means
            matrices[:, 0, 1, 0] *= 1 if term[0] == SQUARE else -1
            matrices[:, 1, 0, 0], matrices[:, 1, 1, 1] = live.unbind(1)
            self._planes[term] = matrices

    def planes(self, term: int, phase_only: bool = False, softness: float = 0.0) -> Tensor:
        return self._planes[term, phase_only, softness]


class RunningSums:
    """``over_samples`` of several ``functions`` for listed ``pairs``, without gradients.

    The functions must need no more of their samples than the kernels' sums.
    """

    def __init__(
        self, functions: Sequence[Callable[..., Tensor]], pairs: Tensor, at_once: int
    ) -> None:
        self._functions, self._pairs, self._at_once = functions, pairs, at_once
        self._terms, self._samples, self._dtype = _terms_of(functions), 0, torch.float64
        self._sums: dict[Term, Tensor] = {}  # each (2, pairs, batch), in the unit of the samples
        self._power: Tensor | float = 0.0

    def _scale(self, power: Tensor) -> Tensor:
        first, second = (power.sqrt().index_select(0, side) for side in self._pairs.unbind(1))
        return first * second

    def _means(self, term: Term, z: Tensor, scale: Tensor) -> Sequence[Tensor]:
        """Two of ``(batch, pairs)``, for channels of unit RMS."""
        if term in ((LAG, False, 0.0), (SIGN, False, 0.0)) and can_list(z):
            return listed_means(z, self._pairs, term[0]).unbind()
        if term == (PRODUCT, False, 0.0) and is_sparse(self._pairs, z.shape[1]):
            sums, scale = _products(z, self._pairs, self._at_once), scale * z[0, 0].numel()
            return ratio(sums.imag, scale).T, ratio(sums.real, scale).T
        planes = functools.partial(_both_planes, term)
        both = over_samples(planes, z, self._pairs, at_once=self._at_once)
        return both.real, both.imag

    def add(self, z: Tensor) -> None:
        """More of ``(..., channels, samples, tapers)``."""
        self._samples, self._batch = self._samples + z.shape[-2], z.shape[:-3]
        self._dtype = torch.float32 if z.dtype == torch.complex64 else self._dtype
        z = z.flatten(0, -4)
        if z.shape[-2] * z.shape[-1] == 1:  # The kernels need two, and a zero adds nothing.
            z = pad(z, (0, 0, 0, 1))
        samples, tapers = z.shape[-2:]
        rows = z.permute(2, 3, 1, 0)
        power = torch.addcmul(rows.real * rows.real, rows.imag, rows.imag).sum(0).sum(0)
        power = power.double() / tapers
        self._power, scale = self._power + power, self._scale(power / samples)
        for term in self._terms:
            if term not in self._sums:
                self._sums[term] = scale.new_zeros(2, *scale.shape)
            planes = zip(
                self._sums[term], self._means(term, z, scale), _units(term, scale), strict=True
            )
            for total, means, unit in planes:
                total.add_(means.T * unit, alpha=samples)

    def measured(self) -> list[Tensor]:
        """For each function, ``(..., pairs)`` of all samples so far."""
        power = torch.as_tensor(self._power) / self._samples
        scale, means = self._scale(power), []
        for term in self._terms:
            planes = zip(self._sums[term] / self._samples, _units(term, scale), strict=True)
            both = [ratio(plane, unit + 0 * plane) for plane, unit in planes]
            # In the samples' own precision, by which a measure tells a lag from rounding.
            means.append(torch.stack(both, -1).flatten(0, 1).to(self._dtype))
        live = power.sign()[self._pairs].mT.flatten(0, 1).to(self._dtype)

        def of_pairs(function: Callable[..., Tensor], live: Tensor, *means: Tensor) -> Tensor:
            planes = dict(zip(self._terms, means, strict=True))
            return function(_OfPairs(planes, live, self._samples))[:, 0, 1]

        by_function = (
            in_chunks(functools.partial(of_pairs, function), live, *means, item_elements=8)
            for function in self._functions
        )
        return [values.reshape(-1, *self._batch).movedim(0, -1) for values in by_function]
