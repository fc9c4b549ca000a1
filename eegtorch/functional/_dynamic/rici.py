"""RICI: windows that grow for as long as their confidence intervals agree."""

import math
from numbers import Real

from torch import Tensor

from eegtorch._checks import check_choice, check_number
from eegtorch._errors import InputError
from eegtorch._wide import wide_device
from eegtorch.functional._checks import analytic_rows
from eegtorch.functional._dynamic.moving import Pairs, centred_starts, check_samples, over_windows
from eegtorch.kernels import rici_growth

RICI_MEASURES = ("im_cpcc", "abs_cpcc")


def check_rule(gamma: float, rc: float) -> None:
    if not isinstance(gamma, (float, int, Real)) or not 0 < gamma < math.inf:
        raise InputError(f"gamma must be above 0, such as 1.96, not {gamma!r}.")
    if not isinstance(rc, (float, int, Real)) or not 0 <= rc <= 1:
        raise InputError(f"rc must lie between 0 and 1, such as 0.8, not {rc!r}.")


def rici(
    z: Tensor,
    *,
    min_window: int,
    pairs: Pairs = None,
    measure: str = "im_cpcc",
    gamma: float = 1.96,
    rc: float = 0.8,
    max_window: int | None = None,
    hop: int = 1,
    spacing: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """imCPCC or absCPCC in adaptive windows, by relative intersection of confidence intervals.

    Around every ``hop``-th sample, a centred window grows forward and, separately, backward. A
    window of m samples has the interval ``estimate +- gamma * s / sqrt(m)``, with s the circular
    spread of its phase differences. An end stops before the part common to all intervals so far
    falls below ``rc`` times the latest one.

    Parameters
    ----------
    z, pairs, hop
        As in :func:`sliding`.
    min_window : int
        The samples that a window grows from; take one period of the band's lowest frequency.
    measure : {"im_cpcc", "abs_cpcc"}
        The function of that name.
    gamma : float
        Half an interval's width in standard errors, above 0. More gives longer windows.
    rc : float
        From 0 to 1. More gives shorter windows.
    max_window : int, optional
        The largest width in samples; each end gets half of the room up to it. Without that bound a
        steady signal costs time in proportion to the square of its length.
    spacing : float
        The number of samples to each independent one, which is the rate over the band's width.
        Then ``m / spacing`` stands for m, and ``min_window`` should be twice the ``spacing``.

    Returns
    -------
    value : Tensor
        ``(..., pairs, ceil(times / hop))``. Gradients flow through it, for the widths found.
    width : Tensor
        Each window's width in samples, as integers of the same shape.

    Notes
    -----
    In a narrow band, neighbouring samples say the same, so the windows stay short unless you set
    ``spacing``. Shorter windows score higher by chance, so read the values beside their widths.

    References
    ----------
    Šverko et al. 2022b. The centred start and the circular spread are this
    project's reading of it.

    Examples
    --------
    The windows stop at sample 120, where the lag ends:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> turned = torch.cat([1j * wave[:120], wave[120:]])
    >>> value, width = F.rici(torch.stack([wave, turned]), min_window=20, hop=50)
    >>> value.round(decimals=3)
    tensor([[1., 1., 1., 0.]])
    >>> width
    tensor([[120, 120, 120,  80]], dtype=torch.int32)
    """
    check_choice("RICI measure", measure, RICI_MEASURES)
    times = analytic_rows(z).shape[2]
    check_samples("min_window", min_window, 2, times)
    check_samples("hop", hop, 1)
    check_rule(gamma, rc)
    check_number("spacing", spacing, 1)
    gamma *= math.sqrt(spacing)
    before = after = times
    if max_window is not None:
        check_samples("max_window", max_window, min_window)
        room = min(max_window - min_window, 2 * times)
        before, after = room // 2, room - room // 2
    starts = centred_starts(min_window, times, hop, wide_device(z.device))
    rule = int(min_window), int(before), int(after), measure == "abs_cpcc", float(gamma), float(rc)

    def bounds(rows: Tensor, some: Tensor, _: slice) -> tuple[Tensor, Tensor]:
        backward, forward = rici_growth(rows, some, starts, *rule).unbind(2)
        return starts - backward, starts + min_window + forward

    return over_windows(z, measure, pairs, bounds)
