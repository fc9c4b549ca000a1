"""Histograms of each pair's phase difference, and the classes of Kušan (2022)."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy import fft

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.functional import difference_counts, may_compile, wpli
from eegtorch.stats._circular import hodges_ajne_p, rao_p, rayleigh_p, summary_of_moments

PHASE_CLASSES = ("volume conduction", "unconnected", "ambiguous", "connected")
BINS = 20
BIN_COLUMNS = [f"bin_{k}" for k in range(BINS)]
_ON_AXIS = [0, BINS // 2 - 1, BINS // 2, BINS - 1]
_TURN = 2**32  # Angles are kept as whole numbers, whose differences wrap round by themselves.
_VALUES_AT_ONCE = 2**18
_WORTH_A_KERNEL = 2**25  # differences


@dataclass(frozen=True, kw_only=True)
class PhaseRules:
    """The thresholds by which :func:`phase_statistics` classes a pair.

    A pair's phase differences fill 20 bins, and have the mean direction m and the resultant
    length R. The first line that fits decides.

    ================= ================================= ======================================
    class             ``rule="histogram"``              ``rule="resultant"``
    ================= ================================= ======================================
    volume conduction a bin at 0 or 180 degrees holds   R is at least ``high_resultant``, and
                      over ``peak`` (``delta_peak``)    m lies in one of those bins
    unconnected       no bin holds over ``flat``        R is at most ``low_resultant``
    ambiguous         m within ``degrees`` of 0 or 180  the same
    connected         the rest                          the same
    ================= ================================= ======================================

    Parameters
    ----------
    rule : {"histogram", "resultant"}
        The column of the table that applies.
    peak, delta_peak, flat : float
        Shares of the samples in one bin, from 0 to 1. ``delta_peak`` replaces ``peak`` in the delta
        band.
    degrees : float
        A distance from 0 or 180 degrees, from 0 to 90.
    high_resultant, low_resultant : float
        Values of R, from 0 to 1.
    misleading_wpli : float
        A wPLI of this or more is flagged where R is at least ``high_resultant`` and m is within
        ``degrees`` of 0 or 180.

    Notes
    -----
    The defaults were set for about 150,000 samples. The shorter the signal, the more often chance
    alone makes a peak.

    References
    ----------
    Kušan 2022

    Examples
    --------
    A steady lag of 25 degrees, by the default rules and by stricter ones:

    >>> import numpy as np
    >>> from eegtorch import stats
    >>> z = np.exp(1j * (0.3 * np.arange(1000) - np.radians([[0], [25]])))
    >>> for rules in (stats.PhaseRules(), stats.PhaseRules(degrees=30)):
    ...     print(stats.phase_statistics(z, rules=rules)["class"][0])
    connected
    ambiguous
    """

    rule: str = "histogram"
    peak: float = 0.17
    delta_peak: float = 0.14
    flat: float = 0.075
    degrees: float = 10.0
    high_resultant: float = 0.49
    low_resultant: float = 0.18
    misleading_wpli: float = 0.2

    def __post_init__(self) -> None:
        check_choice("phase.rule", self.rule, ["histogram", "resultant"])
        for name in (field.name for field in fields(self) if field.name != "rule"):
            value, top = getattr(self, name), 90 if name == "degrees" else 1
            if not isinstance(value, int | float) or not 0 <= value <= top:
                raise InputError(f"phase.{name} must be a number from 0 to {top}, not {value!r}.")


def _classified(table: pd.DataFrame, rules: PhaseRules, delta: bool) -> pd.DataFrame:
    shares, resultant = table[BIN_COLUMNS].to_numpy(), table["resultant"]
    off_axis = 90 - abs(90 - abs(table["mean_degrees"]))
    narrow, near = resultant >= rules.high_resultant, off_axis <= rules.degrees
    if rules.rule == "histogram":
        conducted = shares[:, _ON_AXIS].max(1) > (rules.delta_peak if delta else rules.peak)
        unconnected = shares.max(1) <= rules.flat
    else:
        conducted, unconnected = narrow & (off_axis <= 360 / BINS), resultant <= rules.low_resultant
    table.insert(
        2, "class", np.select([conducted, unconnected, near], PHASE_CLASSES[:3], "connected")
    )
    table.insert(3, "misleading_wpli", narrow & near & (table["wpli"] >= rules.misleading_wpli))
    return table


def _pieces(length: int, channels: int) -> Iterator[slice]:
    size = max(_VALUES_AT_ONCE // channels, 1)
    return (slice(start, start + size) for start in range(0, length, size))


def _phasors(z: np.ndarray) -> np.ndarray:
    """0 where there is no phase."""
    z = z.astype(complex)
    size = abs(z)
    return z / np.where(size > 0, size, 1)


def _moments(z: np.ndarray) -> np.ndarray:
    """(2, channels, channels): the means of exp(i d) and exp(2i d), for the phase difference d."""
    sums = np.zeros((2, len(z), len(z)), complex)
    for piece in _pieces(z.shape[1], len(z)):
        unit = _phasors(z[:, piece])
        for total, power in zip(sums, (unit, np.square(unit)), strict=True):
            total += power @ power.conj().T
    return sums / z.shape[1]


def _effective_counts(z: np.ndarray) -> np.ndarray:
    """How many independent angles would make R vary as it does for unrelated channels.

    That is Bartlett's sum over the products of two autocorrelations, taken here between spectra.
    """
    times = z.shape[1]
    spectra, overlap = np.empty(z.shape, z.real.dtype), np.zeros((len(z), len(z)))
    for spectrum, row in zip(spectra, z, strict=True):
        spectrum[:] = np.square(abs(fft.fft(_phasors(row))) / times)
    for piece in _pieces(times, len(z)):
        some = spectra[:, piece].astype(float)
        overlap += some @ some.T
    return np.where(overlap > 0, 1 / overlap.clip(1 / times), 0)


def _whole_angles(row: np.ndarray) -> np.ndarray:
    angles = np.angle(row).astype(float)
    return np.rint(angles * (_TURN / (2 * np.pi))).astype(np.int64).astype(np.uint32)


def _counts(difference: np.ndarray) -> np.ndarray:
    """The histogram from 0 round the circle."""
    places = difference >> 5  # which leaves room for the product
    places *= BINS
    places >>= 27
    # Counting is the slow part, so each count stands for two samples.
    half = len(places) // 2
    both = places[:half] * BINS + places[half : 2 * half]
    table = np.bincount(both, minlength=BINS**2).reshape(BINS, BINS)
    counts = table.sum(0) + table.sum(1)
    if len(places) % 2:
        counts[places[-1]] += 1
    return counts


def _thinned_tests(difference: np.ndarray, count: float) -> tuple[float, float]:
    # Angles at Bartlett's spacing are still alike enough to fail these tests too often.
    n = min(int(count / 2), len(difference))
    if n < 2:
        return 1.0, 1.0
    turns = np.sort(difference[np.arange(n) * len(difference) // n]) / _TURN
    return hodges_ajne_p(turns), rao_p(turns)


def _histograms_and_tests(
    z: np.ndarray, pairs: np.ndarray, effective: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's shares over -pi to pi, and its two thinned tests."""
    angles, live = np.empty(z.shape, np.uint32), z != 0
    for row_angles, row in zip(angles, z, strict=True):
        row_angles[:] = _whole_angles(row)
    always_live = live.all(1)[pairs].all(1)
    counts, tests = np.empty((len(pairs), BINS), np.int64), np.empty((len(pairs), 2))
    uses_kernel = may_compile() and len(pairs) * z.shape[1] > _WORTH_A_KERNEL
    if uses_kernel:
        counts[always_live] = difference_counts(angles, pairs[always_live], BINS)
    for k, (i, j) in enumerate(pairs):
        difference = angles[i] - angles[j]
        if not always_live[k]:  # a flat channel has no phase
            difference = difference[live[i] & live[j]]
        if not (uses_kernel and always_live[k]):
            counts[k] = _counts(difference)
        tests[k] = _thinned_tests(difference, effective[k])
    return np.roll(counts, BINS // 2, 1) / counts.sum(1, keepdims=True).clip(1), tests


def phase_statistics(
    z: ArrayLike | torch.Tensor, *, rules: PhaseRules | None = None, delta: bool = False
) -> pd.DataFrame:
    """Describe, test and class the phase differences of each pair of channels.

    For the pair ``a < b``, the angles are the phase of a minus that of b at each sample.

    Parameters
    ----------
    z : array_like or Tensor
        A finite, complex ``(channels, times)`` signal of two or more channels, such as one band of
        :func:`eegtorch.functional.analytic`.
    rules : PhaseRules, optional
        The thresholds of the classes, by default ``PhaseRules()``.
    delta : bool
        Use the delta band's threshold, ``delta_peak``, in place of ``peak``.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, with these columns:

        - ``a``, ``b``: the channels' indices.
        - ``class``, ``misleading_wpli``: as :class:`PhaseRules` defines them.
        - ``mean_degrees``, ``resultant``, ``spread``, ``kurtosis``: the :func:`circular_summary`,
          with its mean in degrees. That is positive where a leads.
        - ``wpli``: the pair's :func:`eegtorch.functional.wpli`.
        - ``effective_n``: how many independent angles the samples are worth, by Bartlett's formula.
        - ``p_rayleigh``: the test of uniformity with ``effective_n`` as its n.
        - ``p_hodges_ajne``, ``p_rao``: those tests on half as many evenly spaced samples.
        - ``bin_0`` to ``bin_19``: the histogram's fractions, in steps of 18 degrees from -180.

    Notes
    -----
    The p-values are not corrected for the number of pairs, and a pure tone counts as one sample
    however long it lasts. True coupling without a lag is classed as volume conduction too.

    References
    ----------
    Kušan 2022

    Examples
    --------
    Channel 1 is a weaker copy of channel 0, and channel 2 is 60 degrees behind:

    >>> import numpy as np
    >>> from eegtorch import stats
    >>> source = np.exp(1j * np.random.default_rng(0).uniform(-np.pi, np.pi, 1000))
    >>> z = np.stack([source, source / 2, source * np.exp(-1j * np.pi / 3)])
    >>> table = stats.phase_statistics(z)
    >>> table["class"].tolist(), [round(m) for m in table["mean_degrees"]]
    (['volume conduction', 'connected', 'connected'], [0, 60, 60])
    """
    z = z.detach().cpu().resolve_conj().numpy() if isinstance(z, torch.Tensor) else np.asarray(z)
    if z.ndim != 2 or len(z) < 2 or not np.iscomplexobj(z) or not np.isfinite(z).all():
        raise InputError(
            "z must be a finite, complex (channels, times) signal of two or more channels; "
            "use one band of analytic(x, sfreq, bands)."
        )
    a, b = np.triu_indices(len(z), 1)
    summary, counts = summary_of_moments(*_moments(z)[:, a, b]), _effective_counts(z)[a, b]
    shares, tests = _histograms_and_tests(z, np.c_[a, b], counts)
    columns = {
        "a": a,
        "b": b,
        "mean_degrees": np.degrees(summary.mean),
        "resultant": summary.resultant,
        "spread": summary.spread,
        "kurtosis": summary.kurtosis,
        "wpli": wpli(torch.from_numpy(np.require(z, requirements=["C", "W"]))).numpy()[a, b],
        "effective_n": counts,
        "p_rayleigh": rayleigh_p(summary.resultant, counts),
        "p_hodges_ajne": tests[:, 0],
        "p_rao": tests[:, 1],
    }
    table = pd.DataFrame(columns | dict(zip(BIN_COLUMNS, shares.T, strict=True)))
    return _classified(table, rules or PhaseRules(), delta)
