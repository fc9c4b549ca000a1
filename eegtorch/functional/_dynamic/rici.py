"""RICI: windows that grow for as long as their confidence intervals agree."""

import math
from numbers import Real

from torch import Tensor

from eegtorch._checks import check_choice, check_number
from eegtorch._errors import InputError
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

    Returns the value and the window's width in samples, each ``(..., pairs, ceil(times / hop))``.
    Around every ``hop``-th sample, a centred window of ``min_window`` samples (take one period of
    the band's lowest frequency) grows forward and, separately, backward. A window of m samples has
    the interval ``estimate +- gamma * s / sqrt(m)``, with s the circular spread of its phase
    differences. An end stops before the part common to all intervals so far falls below ``rc``
    times the latest one. Gradients flow through the value, for the widths found.

    In a narrow band, neighbouring samples say the same. ``spacing`` is the number of samples to
    each independent one, which is the rate over the band's width. Then m / ``spacing`` stands for
    m, and ``min_window`` should be twice the ``spacing``.

    Each end gets half of the room up to ``max_window``. Without that bound a steady signal costs
    time in proportion to the square of its length.

    >>> import torch
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> turned = torch.cat([1j * wave[:120], wave[120:]])
    >>> rici(torch.stack([wave, turned]), min_window=20, hop=50)[1]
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
    starts = centred_starts(min_window, times, hop, z.device)
    rule = int(min_window), int(before), int(after), measure == "abs_cpcc", float(gamma), float(rc)

    def bounds(rows: Tensor, some: Tensor, _: slice) -> tuple[Tensor, Tensor]:
        backward, forward = rici_growth(rows, some, starts, *rule).unbind(2)
        return starts - backward, starts + min_window + forward

    return over_windows(z, measure, pairs, bounds)
