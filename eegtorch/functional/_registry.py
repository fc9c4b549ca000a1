"""The pairwise measures by name. Layers, configs, commands and contract tests all read this."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.functional._analytic import BandSignals
from eegtorch.functional._bands import Bands
from eegtorch.functional._chunks import stack_bands
from eegtorch.functional._coherence import band_coherence, band_imcoh, band_psi
from eegtorch.functional._correlation import abs_cpcc, ciplv, cpcc, im_cpcc, plv, ppc
from eegtorch.functional._envelope import envelope_correlation, orthogonal_envelope_correlation
from eegtorch.functional._granger import band_granger
from eegtorch.functional._phase_lag import dpli, pli, soft_pli, wpli, wpli2_debiased

Compute = Callable[..., Tensor]
_WELCH = ("n_per_seg", "window", "detrend")


@dataclass(frozen=True)
class Measure:
    """What the rest of the package needs to know about a pairwise measure."""

    label: str
    compute: Compute  # (BandSignals, **options) -> (..., bands, channels, channels)
    diagonal: float
    options: tuple[str, ...] = ()
    directed: bool = False  # entry (i, j) need not equal entry (j, i)
    is_complex: bool = False
    lagged_only: bool = False  # blind to zero-lag coupling such as volume conduction
    has_gradient: bool = True
    signed: bool = False  # values fall on both sides of `neutral`
    neutral: float = 0  # the value for a flat channel


def _of_analytic(function: Compute) -> Compute:
    return lambda signals: function(signals.analytic())


def _of_lags(function: Compute) -> Compute:
    return lambda signals, **given: function(signals.analytic(), noise=signals.rounding(), **given)


def _abs_cpcc(signals: BandSignals) -> Tensor:
    parts = signals.coefficients()
    return stack_bands(lambda k: abs_cpcc(parts[k]), len(parts))


def _of_coefficients(function: Compute) -> Compute:
    def compute(signals: BandSignals) -> Tensor:
        parts, noise = signals.coefficients(), signals.rounding().unbind(-2)
        return stack_bands(lambda k: function(parts[k], noise=noise[k]), len(parts))

    return compute


def _lagged(label: str, compute: Compute, options: tuple[str, ...] = (), **traits: Any) -> Measure:
    return Measure(label, compute, traits.get("neutral", 0), options, lagged_only=True, **traits)


MEASURES: dict[str, Measure] = {
    "cpcc": Measure("CPCC", _of_coefficients(cpcc), 1, directed=True, is_complex=True),
    "abs_cpcc": Measure("absCPCC", _abs_cpcc, 1),
    "im_cpcc": _lagged("imCPCC", _of_coefficients(im_cpcc)),
    "plv": Measure("PLV", _of_analytic(plv), 1),
    "ciplv": _lagged("ciPLV", _of_lags(ciplv)),
    "ppc": Measure("PPC", _of_analytic(ppc), 1),
    "pli": _lagged("PLI", _of_lags(pli), has_gradient=False),
    "soft_pli": _lagged("soft PLI", _of_lags(soft_pli), ("softness",)),
    "dpli": _lagged(
        "dPLI", _of_lags(dpli), directed=True, signed=True, neutral=0.5, has_gradient=False
    ),
    "wpli": _lagged("wPLI", _of_lags(wpli)),
    "wpli2_debiased": _lagged("debiased squared wPLI", _of_lags(wpli2_debiased)),
    "coherence": Measure("coherence", band_coherence, 1, _WELCH),
    "imcoh": _lagged("imaginary coherence", band_imcoh, _WELCH, directed=True, signed=True),
    "psi": _lagged("phase slope index", band_psi, _WELCH, directed=True, signed=True),
    "envelope_correlation": Measure(
        "envelope correlation", _of_analytic(envelope_correlation), 1, signed=True
    ),
    "orthogonal_envelope_correlation": _lagged(
        "orthogonalised envelope correlation", _of_lags(orthogonal_envelope_correlation)
    ),
    "granger": _lagged(
        "Granger causality", band_granger, ("order", "max_order", "ridge"), directed=True
    ),
}


def find_measure(name: str, options: dict[str, Any] | None = None) -> Measure:
    check_choice("measure", name, MEASURES)
    measure = MEASURES[name]
    for option in options or {}:
        if option not in measure.options:
            valid = ", ".join(measure.options) or "none"
            raise InputError(f"The measure {name} has no option {option!r}; its options: {valid}.")
    return measure


def connectivity(
    x: Tensor, sfreq: float, bands: Bands, *, measure: str, ends: str = "match", **options: Any
) -> Tensor:
    """Any pairwise measure from raw windows, as ``(..., bands, channels, channels)``.

    >>> import torch
    >>> connectivity(torch.randn(8, 19, 640), 160, ["alpha"], measure="wpli").shape
    torch.Size([8, 1, 19, 19])
    """
    compute = find_measure(measure, options).compute
    return compute(BandSignals(x, sfreq, bands, ends=ends), **options)
