"""SSTD: windows as long as the signal's own period, which empirical mode decomposition finds."""

import numpy as np
import torch
from torch import Tensor

from eegtorch._checks import check_choice
from eegtorch._errors import import_extra
from eegtorch._wide import to_wide_device
from eegtorch.functional._checks import analytic_rows, real_signal, unit_peak
from eegtorch.functional._dynamic.moving import (
    MOVING_MEASURES,
    Pairs,
    centred_starts,
    check_samples,
    over_windows,
    pair_indices,
)

_MAX_MIRRORED = 4096
_SHORTEST = 2


def _lead_in(x: np.ndarray) -> np.ndarray:
    """What precedes ``x`` in a mirror at its first extremum.

    A mirror at the first sample would leave a kink, from which EMD makes slow modes.
    """
    slope = np.diff(x)
    turns = np.flatnonzero(slope[:-1] * slope[1:] <= 0)
    axis = turns[0] + 1 if len(turns) else 0
    return x[2 * axis + 1 :][:_MAX_MIRRORED][::-1]


def _periods(x: np.ndarray) -> np.ndarray:
    """One channel's energy-weighted mean of its modes' instantaneous periods, in samples."""
    from scipy.signal import hilbert

    emd = import_extra("PyEMD", "emd", "SSTD").EMD()
    times = len(x)
    if not np.isfinite(x).all():
        return np.full(times, np.nan)
    if np.ptp(x) == 0:
        return np.full(times, _SHORTEST)
    # The library's stopping rules are absolute, and they divide by samples that may be zero.
    x = x / np.sqrt(np.mean(x**2))
    before, after = _lead_in(x), _lead_in(x[::-1])[::-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        emd.emd(np.concatenate([before, x, after]))
    modes, _ = emd.get_imfs_and_residue()
    if not len(modes):
        return np.full(times, times)
    z, unpadded = hilbert(modes), slice(len(before), len(before) + times)
    speed = abs(np.gradient(np.unwrap(np.angle(z)), axis=-1))[:, unpadded]
    periods = 2 * np.pi / speed.clip(2 * np.pi / times, 2 * np.pi / _SHORTEST)
    energy = abs(z[:, unpadded]) ** 2 + np.finfo(float).tiny
    return np.average(periods, axis=0, weights=energy)


# An op, so that a compiler calls the decomposition instead of tracing it.
@torch.library.custom_op("eegtorch::mode_periods", mutates_args=())
def _mode_periods(x: Tensor) -> Tensor:
    rows = unit_peak(x.cpu().double()).reshape(-1, x.shape[-1]).numpy()
    return torch.tensor(np.array([_periods(row) for row in rows])).to(x).reshape(x.shape)


_mode_periods.register_fake(lambda x: x.new_empty(x.shape))
_mode_periods.register_vmap(lambda _, axes, x: (_mode_periods(x.movedim(axes[0], 0)), 0))


def sstd_widths(x: Tensor) -> Tensor:
    """Each channel's own time scale, sample by sample.

    It is the energy-weighted mean of the instantaneous periods of the channel's empirical modes.
    The decomposition runs on the CPU, a channel at a time, and needs the ``emd`` extra.

    Parameters
    ----------
    x : Tensor
        Real ``(..., times)``, in any unit.

    Returns
    -------
    Tensor
        ``(..., times)`` in samples, from 2 to ``times``, without a gradient. A flat channel has 2,
        and one with a sample that is not finite has NaN throughout.

    Notes
    -----
    A strong slow wave or drift outweighs the other modes, so band-pass the signal first.

    Examples
    --------
    A sine with a period of 20 samples:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> F.sstd_widths(torch.sin(torch.arange(400) * torch.pi / 10))[200].round()
    tensor(20.)
    """
    return _mode_periods(real_signal(x, axes=1).detach())


def sstd(
    z: Tensor,
    *,
    pairs: Pairs = None,
    measure: str = "im_cpcc",
    max_window: int | None = None,
    hop: int = 1,
) -> tuple[Tensor, Tensor]:
    """A measure as a time course, in windows as long as the signal's own period.

    Each centred window is as long as the larger of its two channels' :func:`sstd_widths`, which
    come from the real part of ``z``. It needs the ``emd`` extra.

    Parameters
    ----------
    z, pairs, measure, hop
        As in :func:`sliding`.
    max_window : int, optional
        The largest width in samples.

    Returns
    -------
    value : Tensor
        ``(..., pairs, ceil(times / hop))``. Gradients flow through it, for the widths found.
    width : Tensor
        Each window's width in samples, as integers of the same shape.

    Notes
    -----
    A window holds about one cycle, in which unrelated channels of a narrow band score high. It is
    far slower than :func:`sliding` and :func:`rici`.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(1j * torch.pi * torch.arange(400) / 10)
    >>> value, width = F.sstd(torch.stack([wave, 1j * wave]), hop=100)
    >>> round(value[0, 2].item(), 3), width[0, 2].item()
    (1.0, 20)
    """
    check_choice("SSTD measure", measure, MOVING_MEASURES)
    real = to_wide_device(analytic_rows(z)[..., 0].detach())
    _, channels, times = real.shape
    check_samples("hop", hop, 1)
    if max_window is not None:
        check_samples("max_window", max_window, _SHORTEST)
    used = pair_indices(pairs, channels, real.device).unique()
    estimates = torch.zeros_like(real[..., ::hop])
    estimates[:, used] = sstd_widths(real[:, used])[..., ::hop]
    widths = (
        estimates.nan_to_num(0).round().long().clamp(_SHORTEST, min(max_window or times, times))
    )

    def bounds(_: Tensor, some: Tensor, items: slice) -> tuple[Tensor, Tensor]:
        width = widths[items][:, some].amax(2)
        start = centred_starts(width, times, hop, real.device)
        return start, start + width

    return over_windows(z, measure, pairs, bounds)
