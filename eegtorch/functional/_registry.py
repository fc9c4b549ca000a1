"""The measures by name. Layers, configs, commands and contract tests all read this."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from eegtorch._checks import as_list, check_switch
from eegtorch._errors import InputError
from eegtorch._plugins import Registry
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._bands import ANY_RATE, Band, Bands, band_bins, resolve_bands
from eegtorch.functional._chunks import stack_bands
from eegtorch.functional._coherence import band_coherence, band_imcoh, band_psi
from eegtorch.functional._correlation import (
    abs_cpcc,
    ciplv,
    cpcc,
    im_cpcc,
    lagged_coherence,
    partial_coherence,
    plv,
    ppc,
)
from eegtorch.functional._envelope import envelope_correlation, orthogonal_envelope_correlation
from eegtorch.functional._gfs import gfs
from eegtorch.functional._granger import (
    band_granger,
    band_spectral_granger,
    band_time_reversed_granger,
    broadband_granger,
)
from eegtorch.functional._multivariate.factorisation import (
    flow_of_spectra,
    granger_of_spectra,
    reversed_granger_of_spectra,
)
from eegtorch.functional._multivariate.flow import band_flow, inflow_shares, outflow_shares
from eegtorch.functional._multivariate.groups import cacoh, mic, mim
from eegtorch.functional._phase_amplitude import band_pac
from eegtorch.functional._phase_lag import dpli, pli, soft_pli, wpli, wpli2_debiased
from eegtorch.functional._spectra.aperiodic import (
    FIT_RANGE,
    PEAK_RANGE,
    aperiodic_slope,
    checked_range,
    peak_frequency,
)
from eegtorch.functional._spectra.power import band_power, power_ratio, spectrogram
from eegtorch.functional._symbolic import band_wsmi

Compute = Callable[..., Tensor]
_WELCH = ("n_per_seg", "window", "detrend")
_POWER = (*_WELCH, "edges")
_GRANGER = ("order", "max_order", "ridge")
_DECIMATE = ("decimate",)
_FLOW, _GROUPS, _ENVELOPE = ("order", "ridge"), ("groups", "rank"), ("log", "decimate")
_GIVES = {
    "pair": "has a value for each pair",
    "channel": "has a value for each channel",
    "head": "has one value for the whole head",
    "group": "is between groups",
}
KINDS = tuple(_GIVES)


class Across(NamedTuple):
    """How a measure is taken across trials.

    ``function`` takes one frequency's coefficients with the trials last. It may instead need the
    cross-spectra of the whole "spectrum", or "amplitudes", which several tapers do not give. For a
    "slope" it gives the coherency.
    """

    function: Compute
    options: tuple[str, ...] = ()
    needs: str = ""
    pairwise: bool = True  # other channels have no part in a pair's value


@dataclass(frozen=True)
class Measure:
    """What the rest of the package needs to know about a measure.

    A ``kind`` of "pair" gives ``(..., bands, channels, channels)``, "channel" gives
    ``(..., bands, channels)``, and "head" gives ``(..., bands)``. A "group" gives matrices between
    the groups of channels that its option ``groups`` lists.
    """

    label: str
    compute: Compute  # (BandSignals, **options)
    diagonal: float = 0
    options: tuple[str, ...] = ()
    kind: str = "pair"
    directed: bool = False  # entry (i, j) need not equal entry (j, i)
    is_complex: bool = False
    lagged_only: bool = False  # blind to zero-lag coupling such as volume conduction
    has_gradient: bool = True
    band_passes: bool = True  # if not, it is taken from a spectrum or a model of the raw signal
    # Chance adds a sum to a measure of coupling, or a share of what it or its square lacks to 1.
    # For a matrix, None stands for a sum; for other kinds it means that they are not coupling.
    bias: Literal["sum", "share", "square"] | None = None
    signed: bool = False  # values fall on both sides of `neutral`
    neutral: float = 0  # the value for a flat channel
    is_power: bool = False  # analyses give it in µV², and models take its logarithm
    by_band: bool = True  # if not, the same matrix stands in the place of each band
    caution: str = ""  # why the direction of a directed measure must not be read
    across: Across | None = None
    # What stands in the place of the bands, from (bands, options); None if that has no names.
    rows: Callable[..., list[str]] | None = lambda bands, _: [band.name for band in bands]

    @property
    def is_matrix(self) -> bool:
        return self.kind in ("pair", "group")

    @property
    def is_coupling(self) -> bool:
        return self.is_matrix or self.bias is not None

    @property
    def has_arrows(self) -> bool:
        """Whether entry (i, j) may be shown as running from i to j."""
        return self.directed and not (self.is_complex or self.caution)

    def taken(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in options.items() if key in self.options}

    def band_names(self, bands: Sequence[Band]) -> list[str]:
        """Of the first matrices, which are those that say something new."""
        return [band.name for band in bands] if self.by_band else ["all"]

    def places(self, channels: int) -> tuple[np.ndarray, ...]:
        """The entries of a matrix that say something new; other kinds need no choosing."""
        others = ~np.eye(channels, dtype=bool)
        mirrored = not self.directed or self.is_complex or self.signed
        return np.nonzero(np.triu(others) if mirrored else others) if self.is_matrix else ()

    def coupling(self, values: np.ndarray) -> np.ndarray:
        """How strong the coupling is, whatever its sign or phase."""
        return abs(values - self.neutral) if self.signed or self.is_complex else values

    def edge_weights(self, matrices: np.ndarray) -> np.ndarray:
        """Real matrices as graphs. Where the sign is a direction, the edge leaves the leader."""
        return (matrices - self.neutral if self.directed else self.coupling(matrices)).clip(0)


def _of_analytic(function: Compute, *, lags: bool = False) -> Compute:
    def compute(signals: BandSignals, decimate: bool = False, **given: Any) -> Tensor:
        check_switch("decimate", decimate)
        rounding = signals.rounding() if lags else None

        def of(z: Tensor, band: int | slice) -> Tensor:
            noise = {} if rounding is None else {"noise": rounding[..., band, :]}
            return function(z, **noise, **given)

        if not decimate:
            return of(signals.analytic(), slice(None))
        return stack_bands(lambda k: of(signals.decimated()[k], k), len(signals.bands))

    return compute


def _of_lags(function: Compute) -> Compute:
    return _of_analytic(function, lags=True)


def _of_products(function: Compute, **fixed: Any) -> Compute:
    def compute(signals: BandSignals, **given: Any) -> Tensor:
        parts = signals.coefficients()
        return stack_bands(lambda k: function(parts[k], **{**fixed, **given}), len(parts))

    return compute


def _of_coefficients(function: Compute) -> Compute:
    def compute(signals: BandSignals) -> Tensor:
        parts, noise = signals.coefficients(), signals.rounding().unbind(-2)
        return stack_bands(lambda k: function(parts[k], noise=noise[k]), len(parts))

    return compute


def _of_groups(label: str, function: Compute, diagonal: float) -> Measure:
    across = Across(partial(function, groups=None), _GROUPS, pairwise=False)
    traits: dict[str, Any] = {"kind": "group", "lagged_only": not diagonal, "across": across}
    return Measure(label, _of_products(function, groups=None), diagonal, _GROUPS, **traits)


def _pac(label: str, method: str) -> Measure:
    def compute(signals: BandSignals, amplitude: Bands | None = None) -> Tensor:
        values = band_pac(signals, method, amplitude)
        if values.shape[-2] > 1:
            raise InputError(f"amplitude must be one band, such as [50,150], not {amplitude!r}.")
        return values[..., 0, :]

    return Measure(label, compute, options=("amplitude",), kind="channel")


def _lagged(label: str, compute: Compute, options: tuple[str, ...] = (), **traits: Any) -> Measure:
    return Measure(label, compute, traits.get("neutral", 0), options, lagged_only=True, **traits)


def _ratios(bands: Sequence[Band], options: Mapping[str, Any]) -> dict[str, list[Band]]:
    """Those named as ``ratios=["beta/alpha"]``, or else each band over the one before it."""
    band_by_name, ratio_bands = {band.name: band for band in bands}, {}
    if options.get("ratios") is None:
        ratio_bands = {f"{b.name}/{a.name}": [b, a] for a, b in pairwise(bands)}
    for text in map(str, as_list(options.get("ratios") or [])):
        if len(parts := text.split("/")) != 2:
            raise InputError(f"A ratio is two bands, as in ratios=[beta/alpha], not {text!r}.")
        ratio_bands[text] = [
            band_by_name.get(part.strip()) or resolve_bands(part, ANY_RATE)[0] for part in parts
        ]
    if not ratio_bands:
        raise InputError("power_ratio needs two or more bands, or ratios such as [beta/alpha].")
    return ratio_bands


def _power_ratio(signals: BandSignals, ratios: Any = None, **options: Any) -> Tensor:
    above, below = zip(*_ratios(signals.bands, {"ratios": ratios}).values(), strict=True)
    return power_ratio(signals.x, signals.sfreq, above, below, **options)


def _spectrogram(signals: BandSignals) -> Tensor:
    """One-second segments, from the lowest band's start to the highest band's end."""
    n = min(round(signals.sfreq), signals.x.shape[-1])
    lowest, highest = min(b.fmin for b in signals.bands), max(b.fmax for b in signals.bands)
    bins = band_bins(Band("", lowest, highest), signals.sfreq, n)
    return spectrogram(signals.x, signals.sfreq, n_per_seg=n)[..., bins, :].flatten(-2).mT


def _of_raw(function: Compute, **fixed: Any) -> Compute:
    return lambda s, **given: function(s.x, s.sfreq, s.bands, **fixed, **given)


def _power(label: str, compute: Compute, options: tuple[str, ...], **traits: Any) -> Measure:
    return Measure(label, compute, options=options, kind="channel", is_power=True, **traits)


def _of_spectrum(label: str, function: Compute, ranges: Mapping[str, Sequence[float]]) -> Measure:
    """One value a channel, whatever the bands. The first of its ``ranges`` stands for them."""

    def compute(signals: BandSignals, **given: Any) -> Tensor:
        return function(signals.x, signals.sfreq, **given)[..., None, :]

    def rows(_: Sequence[Band], options: Mapping[str, Any]) -> list[str]:
        name, usual = next(iter(ranges.items()))
        low, high = checked_range(name, options.get(name, usual))
        return [f"{low:g}-{high:g} Hz"]

    return Measure(label, compute, options=(*ranges, "n_per_seg"), kind="channel", rows=rows)


_signed = partial(orthogonal_envelope_correlation, absolute=False)
_signed_logs = partial(_signed, log=True)
_BUILT_IN = {
    "cpcc": Measure("CPCC", _of_coefficients(cpcc), 1, directed=True, is_complex=True),
    "abs_cpcc": Measure("absCPCC", _of_products(abs_cpcc), 1),
    "im_cpcc": _lagged("imCPCC", _of_coefficients(im_cpcc)),
    "plv": Measure("PLV", _of_analytic(plv), 1, _DECIMATE),
    "ciplv": _lagged("ciPLV", _of_lags(ciplv), _DECIMATE),
    "ppc": Measure("PPC", _of_analytic(ppc), 1),
    "pli": _lagged("PLI", _of_lags(pli), _DECIMATE, has_gradient=False),
    "soft_pli": _lagged("soft PLI", _of_lags(soft_pli), ("softness", *_DECIMATE)),
    "dpli": _lagged(
        "dPLI",
        _of_lags(dpli),
        _DECIMATE,
        directed=True,
        signed=True,
        neutral=0.5,
        has_gradient=False,
    ),
    "wpli": _lagged("wPLI", _of_lags(wpli), _DECIMATE),
    "wpli2_debiased": _lagged("debiased squared wPLI", _of_lags(wpli2_debiased)),
    "coherence": Measure("coherence", band_coherence, 1, _WELCH),
    "imcoh": _lagged("imaginary coherence", band_imcoh, _WELCH, directed=True, signed=True),
    "psi": _lagged("phase slope index", band_psi, _WELCH, directed=True, signed=True),
    "lagged_coherence": _lagged("lagged coherence", _of_coefficients(lagged_coherence)),
    "partial_coherence": Measure(
        "partial coherence", _of_products(partial_coherence), 1, ("cutoff",)
    ),
    "envelope_correlation": Measure(
        "envelope correlation",
        _of_analytic(envelope_correlation),
        1,
        (*_ENVELOPE, "orthogonalize"),
        signed=True,
    ),
    "orthogonal_envelope_correlation": _lagged(
        "orthogonalised envelope correlation", _of_lags(orthogonal_envelope_correlation), _ENVELOPE
    ),
    "signed_envelope_correlation": _lagged(
        "signed orthogonalised envelope correlation", _of_lags(_signed), signed=True
    ),
    "log_envelope_correlation": _lagged(
        "orthogonalised log envelope correlation", _of_lags(_signed_logs), signed=True
    ),
    "wsmi": Measure("wSMI", band_wsmi, 0, ("kernel", "tau"), has_gradient=False),
    "granger": _lagged(
        "band-passed Granger",
        band_granger,
        _GRANGER,
        directed=True,
        caution="Band-passed Granger causality is a feature only: the filter often reverses its "
        "direction. To read a direction, use measure=spectral_granger or broadband_granger.",
    ),
    "broadband_granger": _lagged(
        "broadband Granger causality",
        broadband_granger,
        _GRANGER,
        directed=True,
        by_band=False,
        rows=lambda *_: ["all"],
    ),
    "spectral_granger": _lagged(
        "spectral Granger causality", band_spectral_granger, _GRANGER, directed=True
    ),
    "time_reversed_granger": _lagged(
        "time-reversed Granger causality",
        band_time_reversed_granger,
        _GRANGER,
        directed=True,
        signed=True,
    ),
    "pdc": _lagged("PDC", partial(band_flow, outflow_shares), _FLOW, directed=True),
    "dtf": _lagged("DTF", partial(band_flow, inflow_shares), _FLOW, directed=True),
    "mic": _of_groups("MIC", mic, 0),
    "mim": _of_groups("MIM", mim, 0),
    "cacoh": _of_groups("CaCoh", cacoh, 1),
    "pac": _pac("modulation index", "mi"),
    "pac_mvl": _pac("mean vector length", "mvl"),
    **dict.fromkeys(("band_power", "power"), _power("power (µV²)", _of_raw(band_power), _POWER)),
    "relative_power": _power("relative power", _of_raw(band_power, relative=True), _POWER),
    "power_ratio": _power(
        "power ratio", _power_ratio, (*_POWER, "ratios"), rows=lambda *given: list(_ratios(*given))
    ),
    "peak_frequency": _of_spectrum(
        "peak frequency", peak_frequency, {"peak_range": PEAK_RANGE, "fit_range": FIT_RANGE}
    ),
    "aperiodic_slope": _of_spectrum("aperiodic slope", aperiodic_slope, {"fit_range": FIT_RANGE}),
    "spectrogram": _power("spectrogram", _spectrogram, (), rows=None),
    "gfs": Measure("GFS", _of_raw(gfs), options=("n_per_seg",), kind="head"),
}
_AS_THEY_ARE = (cpcc, abs_cpcc, im_cpcc, plv, ciplv, ppc, pli, dpli, wpli, wpli2_debiased)
_ACROSS = {
    **{function.__name__: Across(function) for function in (*_AS_THEY_ARE, lagged_coherence)},
    "soft_pli": Across(soft_pli, ("softness",)),
    "coherence": Across(lambda z: abs_cpcc(z).square()),
    "imcoh": Across(lambda z: cpcc(z).imag),
    "psi": Across(cpcc, needs="slope"),
    "partial_coherence": Across(partial_coherence, ("cutoff",), pairwise=False),
    "envelope_correlation": Across(envelope_correlation, ("log",), "amplitudes"),
    "orthogonal_envelope_correlation": Across(
        orthogonal_envelope_correlation, ("log",), "amplitudes"
    ),
    "signed_envelope_correlation": Across(_signed, needs="amplitudes"),
    "log_envelope_correlation": Across(_signed_logs, needs="amplitudes"),
    "spectral_granger": Across(granger_of_spectra, needs="spectrum"),
    "time_reversed_granger": Across(reversed_granger_of_spectra, needs="spectrum"),
    "pdc": Across(partial(flow_of_spectra, outflow_shares), needs="spectrum", pairwise=False),
    "dtf": Across(partial(flow_of_spectra, inflow_shares), needs="spectrum", pairwise=False),
}
_UNFILTERED = (
    *("coherence", "imcoh", "psi", "pdc", "dtf"),
    *("broadband_granger", "spectral_granger", "time_reversed_granger"),
)
_BUILT_IN |= {name: replace(_BUILT_IN[name], band_passes=False) for name in _UNFILTERED}
_BIASES: dict[Any, tuple[str, ...]] = {
    "sum": ("pac",),
    "share": (
        *("coherence", "lagged_coherence", "partial_coherence"),
        *("ppc", "wpli2_debiased", "pdc", "dtf", "gfs"),
    ),
    "square": (
        *("abs_cpcc", "im_cpcc", "plv", "ciplv", "pli", "soft_pli", "wpli"),
        *("orthogonal_envelope_correlation", "mic", "cacoh", "pac_mvl"),
    ),
}
_BUILT_IN |= {n: replace(_BUILT_IN[n], bias=bias) for bias, names in _BIASES.items() for n in names}
_BUILT_IN |= {name: replace(_BUILT_IN[name], across=across) for name, across in _ACROSS.items()}
# The scikit-learn transformer takes "tangent" in the place of a measure.
MEASURES = Registry("measure", _BUILT_IN)
MEASURES.built_in.add("tangent")


def find_measure(
    name: str, options: Iterable[str] = (), kinds: Sequence[str] = ("pair",)
) -> Measure:
    measure = MEASURES.find(name)
    if measure.kind not in kinds:
        raise InputError(
            f"{name} {_GIVES[measure.kind]}, but a matrix of channels is needed here; use a "
            "pairwise measure, its own function or layer, or model=linear."
        )
    for option in options:
        if option not in measure.options:
            valid = ", ".join(measure.options) or "none"
            raise InputError(f"The measure {name} has no option {option!r}; its options: {valid}.")
    return measure


def connectivity(
    x: Tensor, sfreq: float, bands: Bands, *, measure: str, ends: str = "match", **options: Any
) -> Tensor:
    """Any pairwise measure, by its name, from raw windows.

    It filters the signal if the measure needs that, and works out the ``noise`` that lagged
    measures take. For CPCC it is faster than :func:`cpcc` of :func:`analytic`, as a band's
    frequency bins are enough.

    Parameters
    ----------
    x, sfreq, bands
        As in :func:`analytic`.
    measure : str
        The name of a pairwise function, such as ``"wpli"``, ``"coherence"`` or ``"pdc"``, or one
        from :func:`register_measure`. ``"signed_envelope_correlation"`` is
        :func:`orthogonal_envelope_correlation` with ``absolute=False``, and
        ``"log_envelope_correlation"`` adds ``log=True``. ``"broadband_granger"`` is
        :func:`granger` of the unfiltered signal, the same in place of each band, and
        ``"granger"`` that of the band-passed one.
    ends : {"match", "reflect", "periodic"}
        As in :func:`analytic`. Only measures of the band-passed signal use it.
    **options
        The measure's own, such as ``n_per_seg`` or ``order``. Most measures of phase or envelope
        also take ``decimate=True``, which works at a lower rate: faster, but not exact.

    Returns
    -------
    Tensor
        ``(..., bands, channels, channels)``; complex for ``"cpcc"``, and else real.

    Notes
    -----
    ``"granger"`` is a feature only, since the zero-phase filter often reverses its direction. To
    read a direction, use ``"spectral_granger"`` or ``"broadband_granger"``.

    Examples
    --------
    A delayed copy has lagged coupling, and a scaled one has none:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> source = torch.randn(640)
    >>> x = torch.stack([source, source.roll(4), 2 * source])
    >>> F.connectivity(x, 160, "alpha", measure="wpli")[0, 0].round(decimals=1)
    tensor([0., 1., 0.])
    """
    compute = find_measure(measure, options).compute
    return compute(BandSignals(x, sfreq, bands, ends=ends), **options)
