"""Layers that normalise by the statistics of one subject's unlabelled windows.

In training they use the batch's statistics, as batch normalisation does, so a batch should hold one
subject. In evaluation they use stored ones: those that :func:`calibrate` took, or else a running
mean over the training batches.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Self, TypeVar

import torch
from torch import Tensor, nn

from eegtorch import functional as F
from eegtorch._checks import as_list, check_count, check_number
from eegtorch._errors import InputError
from eegtorch.nn._geometry import TangentSpace
from eegtorch.nn._precision import PreciseBuffers

M = TypeVar("M", bound=nn.Module)
_MOMENTUM = 0.1
# A feature's variance is drawn this far towards the typical one, so none is divided by zero.
_VARIANCE_PRIOR = 0.02


class _InUse(threading.local):
    """For each thread, as a stream calibrates in one while it predicts in another."""

    statistics: dict[nn.Module, Tensor] | None = None


_IN_USE = _InUse()


def _moments(features: Tensor) -> tuple[Tensor, ...]:
    """The mean and the scale, stacked; and what their gradient needs."""
    # Several times faster than var. From the first window, so that a constant gives exactly 0.
    changes = features - features[:1].detach()
    centred = changes - changes.mean(0)
    variance = centred.square().mean(0)
    variance = variance.add(variance.mean(), alpha=_VARIANCE_PRIOR)
    scale = nn.functional.threshold(variance, 0.0, torch.inf).rsqrt()
    return torch.stack([features.mean(0), scale]), centred, scale


def _moments_gradient(grad: Tensor, centred: Tensor, scale: Tensor) -> Tensor:
    of_mean, of_scale = (grad / len(centred)).unbind()
    pull = of_scale * scale.pow(3)
    return torch.addcmul(of_mean, centred, pull.add(pull.mean(), alpha=_VARIANCE_PRIOR), value=-1)


def mean_and_scale(features: Tensor) -> Tensor:
    """What standardises features over the first axis, in the place of which it has two rows."""
    return F.with_gradient(_moments, _moments_gradient, features)


class SubjectLayer(PreciseBuffers):
    """``statistics`` is all zero until the layer has been trained or calibrated."""

    statistics: Tensor

    def __init__(self, shape: Sequence[int], statistics_shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.register_buffer("statistics", torch.zeros(*statistics_shape))

    def _measure(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _neutral(self, statistics: Tensor) -> Tensor:
        """Those with which the layer passes its input on."""
        raise NotImplementedError

    def _normalise(self, x: Tensor, statistics: Tensor) -> Tensor:
        raise NotImplementedError

    def _checked(self, x: Tensor, measured: bool) -> Tensor:
        name = type(self).__name__
        if x.shape[1:] != self.shape:
            expected = ", ".join(map(str, self.shape))
            raise InputError(f"{name} takes (windows, {expected}), not {tuple(x.shape)}.")
        if measured and x.shape[0] < 2:
            raise InputError(f"{name} needs two or more windows to train or calibrate on.")
        return x.to(torch.promote_types(x.dtype, torch.float32))

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> Self:
        """Store one subject's statistics, for use in evaluation mode.

        It does not change the mode. Inside a network, use :func:`eegtorch.nn.calibrate`.

        Parameters
        ----------
        x : Tensor
            The layer's input for two or more of the subject's windows, all finite.

        Returns
        -------
        Self
            The layer.
        """
        if not x.isfinite().all():
            raise InputError("Calibration needs windows that are finite.")
        self.statistics.copy_(self._measure(self._checked(x, True)))
        return self

    @F.onnx_ready
    def forward(self, x: Tensor) -> Tensor:
        in_use = _IN_USE.statistics
        x = self._checked(x, self.training if in_use is None else self not in in_use)
        if in_use is not None and self not in in_use:
            in_use[self] = self._measure(x)
            return self._normalise(x, in_use[self])
        if in_use is not None or not self.training:
            given = (self.statistics if in_use is None else in_use[self]).to(x.real.dtype)
            return self._normalise(x, given + (given == 0).all() * self._neutral(given))
        statistics, stored = self._measure(x), self.statistics
        share = torch.where((stored == 0).all(), 1.0, _MOMENTUM).to(stored.dtype)
        stored.lerp_(statistics.detach().to(stored.dtype), share)
        return self._normalise(x, statistics)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


class Recentre(SubjectLayer):
    """Whiten Hermitian matrices by the mean of one subject's.

    Each matrix M of ``(windows, bands, n, n)`` becomes ``R^-1/2 M R^-1/2``. The mean R weighs all
    windows alike, whatever their power, and has their median trace.

    In training R comes from the batch, as in batch normalisation. In evaluation the layer uses what
    :meth:`calibrate` stored, or else a running mean over the training batches. With neither, it
    passes its input on.

    Parameters
    ----------
    size : int
        n, the number of rows.
    n_bands : int, optional
        The number of bands, each with its own R. With None, the input is ``(windows, n, n)``.
    shrinkage : float
        From 0 to 1: how far R is moved towards the identity of the same trace.

    Notes
    -----
    A training batch should hold two or more windows of one subject, and cover the classes. Whatever
    all of them share is removed, and so is a label that belongs to the subject, such as a
    diagnosis.

    Examples
    --------
    A subject whose second channel is always nine times as strong:

    >>> import torch
    >>> from eegtorch import nn
    >>> matrices = torch.diag(torch.tensor([1.0, 9.0])).repeat(10, 1, 1)
    >>> layer = nn.Recentre(2, shrinkage=0).calibrate(matrices).eval()
    >>> torch.allclose(layer(matrices), torch.eye(2), atol=1e-5)
    True
    """

    def __init__(self, size: int, n_bands: int | None = None, *, shrinkage: float = 1e-3) -> None:
        check_count("size", size, 1)
        check_number("shrinkage", shrinkage, 0, 1)
        shape = (size, size) if n_bands is None else (n_bands, size, size)
        super().__init__(shape, (*shape, 2))
        self.shrinkage = shrinkage

    def _measure(self, x: Tensor) -> Tensor:
        whitener = F.robust_whitener(x, self.shrinkage)
        if whitener.is_complex():
            return torch.view_as_real(whitener)
        return torch.stack([whitener, torch.zeros_like(whitener)], -1)

    def _neutral(self, statistics: Tensor) -> Tensor:
        identity = torch.eye(self.shape[-1], dtype=statistics.dtype, device=statistics.device)
        return torch.stack([identity, torch.zeros_like(identity)], -1)

    def _normalise(self, x: Tensor, statistics: Tensor) -> Tensor:
        whitener = torch.view_as_complex(statistics) if x.is_complex() else statistics[..., 0]
        with F.full_precision(x):
            return whitener @ x @ whitener


class SubjectNorm(SubjectLayer):
    """Standardise each feature by one subject's mean and spread.

    With the mean and variance over the windows, ``(windows, *shape)`` becomes::

        (x - mean) / sqrt(variance + 0.02 * the mean of all features' variances)

    The statistics come from the batch in training and are stored ones in evaluation, as in
    :class:`Recentre`, whose notes apply here too.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of one window's features.

    Notes
    -----
    The features should be of like size. One that varies far less than the rest stays small.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> features = nn.SubjectNorm(5)(3 + 2 * torch.randn(40, 5))
    >>> bool(features.mean(0).abs().max() < 1e-5), round(features.std().item(), 1)
    (True, 1.0)
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(as_list(shape), (2, *as_list(shape)))

    def _measure(self, x: Tensor) -> Tensor:
        return mean_and_scale(x)

    def _neutral(self, statistics: Tensor) -> Tensor:
        return torch.stack([torch.zeros_like(statistics[0]), torch.ones_like(statistics[1])])

    def _normalise(self, x: Tensor, statistics: Tensor) -> Tensor:
        mean, scale = statistics.unbind()
        return (x - mean) * scale


@contextmanager
def subject_statistics(statistics: dict[nn.Module, Tensor] | None) -> Iterator[None]:
    """Within it, layers use these statistics, not their own. One that has none adds its input's."""
    before = _IN_USE.statistics
    _IN_USE.statistics = before if statistics is None else statistics
    try:
        yield
    finally:
        _IN_USE.statistics = before


def _calibrate_first(layer: SubjectLayer | TangentSpace, inputs: tuple[Tensor, ...]) -> None:
    layer.calibrate(inputs[0])


@torch.no_grad()
def calibrate(network: M, x: Tensor) -> M:
    """Calibrate a network in place on one subject's unlabelled windows.

    The windows pass through it once. Each :class:`Recentre`, :class:`SubjectNorm` and
    :class:`TangentSpace` in it stores the statistics of what reaches it, in place of its old ones.

    Parameters
    ----------
    network : torch.nn.Module
        Any module. For a :class:`eegtorch.models.TrainedModel`, use its own ``calibrate``.
    x : Tensor
        The network's input, with the windows along the first axis.

    Returns
    -------
    torch.nn.Module
        The same network, set to evaluation.

    Notes
    -----
    The windows should cover all classes. Calibrating on one class removes what sets it apart.

    Examples
    --------
    After calibration, this subject's mean band power is the zero of the features:

    >>> import torch
    >>> from eegtorch import nn
    >>> network = torch.nn.Sequential(nn.BandPower(160, "alpha"), nn.SubjectNorm((1, 4)))
    >>> x = 1e-5 * torch.randn(20, 4, 640)
    >>> features = nn.calibrate(network, x)(x)
    >>> bool(features.mean(0).abs().max() < 1e-4), round(features.std().item(), 1)
    (True, 1.0)
    """
    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, SubjectLayer | TangentSpace):
                hooks.enter_context(layer.register_forward_pre_hook(_calibrate_first))
        network.eval()(x)
    return network
