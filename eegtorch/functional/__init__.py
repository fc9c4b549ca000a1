"""Stateless, differentiable EEG maths on ``(..., channels, times)`` tensors."""

from eegtorch.functional._analytic import ENDS, BandSignals, analytic, hilbert
from eegtorch.functional._bands import ANY_RATE, Band, Bands, band_bins, check_rate, resolve_bands
from eegtorch.functional._causal import butterworth, design_butterworth, run_sections
from eegtorch.functional._checks import ratio, real_signal
from eegtorch.functional._coherence import coherence, imcoh, psi
from eegtorch.functional._correlation import (
    abs_cpcc,
    ciplv,
    cpcc,
    cpcc_sizes,
    exact_products,
    im_cpcc,
    lagged_coherence,
    partial_coherence,
    plv,
    ppc,
)
from eegtorch.functional._custom import register_measure
from eegtorch.functional._dynamic.moving import MOVING_MEASURES, Pairs, sliding
from eegtorch.functional._dynamic.rici import RICI_MEASURES, check_rule, rici
from eegtorch.functional._dynamic.sstd import sstd, sstd_widths
from eegtorch.functional._envelope import envelope_correlation, orthogonal_envelope_correlation
from eegtorch.functional._fft import scaled
from eegtorch.functional._geometry import (
    band_cross_spectra,
    cross_spectra,
    mean_eigenvalue,
    mean_product,
    pair_places,
    picked,
    robust_whitener,
    shrink,
    tangent_space,
    unit_trace,
    upper_median,
    upper_triangle,
)
from eegtorch.functional._gfs import band_gfs, gfs
from eegtorch.functional._granger import (
    granger,
    granger_order,
    spectral_granger,
    time_reversed_granger,
)
from eegtorch.functional._graphs.by_name import GRAPH_MEASURES, USUAL_GRAPH_MEASURES
from eegtorch.functional._graphs.measures import (
    betweenness,
    clustering,
    global_efficiency,
    path_length,
    proportional_threshold,
    shared_threshold,
    strength,
)
from eegtorch.functional._graphs.modules import communities, modularity
from eegtorch.functional._graphs.nulls import null_graphs, small_worldness
from eegtorch.functional._matrix_functions import matrix_log, matrix_power
from eegtorch.functional._multivariate.flow import dtf, lagged_products, pdc
from eegtorch.functional._multivariate.groups import (
    USUAL_RANK,
    Groups,
    best_phase,
    cacoh,
    checked_groups,
    mic,
    mim,
    turned,
)
from eegtorch.functional._orthogonalize import orthogonalized, symmetric_orthogonalize
from eegtorch.functional._pairs import SharedSums, shared_sums
from eegtorch.functional._phase_amplitude import (
    PAC_METHODS,
    amplitude_bands,
    band_pac,
    comodulogram,
    comodulogram_surrogates,
    mean_vector_length,
    modulation_index,
)
from eegtorch.functional._phase_lag import dpli, pli, soft_pli, wpli, wpli2_debiased
from eegtorch.functional._registry import KINDS, MEASURES, connectivity, find_measure
from eegtorch.functional._resample import rate_ratio, resample, resample_by
from eegtorch.functional._sources.filters import SOURCE_METHODS, eloreta_filters, lcmv_filters
from eegtorch.functional._sources.regions import eloreta_regions, lcmv_regions
from eegtorch.functional._spectra.aperiodic import (
    FIT_RANGE,
    PEAK_RANGE,
    aperiodic_line,
    aperiodic_slope,
    checked_range,
    peak_frequency,
)
from eegtorch.functional._spectra.power import (
    band_power,
    power_by_bin,
    power_ratio,
    ratio_bands,
    spectrogram,
)
from eegtorch.functional._spectra.welch import Detrend, Window, bin_overlap, segment_length
from eegtorch.functional._surrogates import SURROGATES, surrogate
from eegtorch.functional._symbolic import listed_wsmi, wsmi
from eegtorch.functional._trials.across import across_transform, across_trials, find_across
from eegtorch.functional._trials.coefficients import (
    concentrations,
    convolved,
    morlet,
    slepians,
    tapered_bins,
    tapers_of,
)
from eegtorch.functional._trials.frequencies import TRIAL_MODES, trial_frequencies
from eegtorch.functional._trials.reducing import over_samples
from eegtorch.functional._trials.running import RunningSums
from eegtorch.functional._trials.transform import SharedTransform
from eegtorch.kernels import (
    computed_once,
    difference_counts,
    full_precision,
    may_compile,
    onnx_ready,
    with_gradient,
)

__all__ = [
    "Band",
    "abs_cpcc",
    "across_trials",
    "analytic",
    "aperiodic_slope",
    "band_power",
    "betweenness",
    "butterworth",
    "cacoh",
    "ciplv",
    "clustering",
    "coherence",
    "communities",
    "comodulogram",
    "comodulogram_surrogates",
    "connectivity",
    "cpcc",
    "cross_spectra",
    "dpli",
    "dtf",
    "eloreta_filters",
    "envelope_correlation",
    "gfs",
    "global_efficiency",
    "granger",
    "granger_order",
    "hilbert",
    "im_cpcc",
    "imcoh",
    "lagged_coherence",
    "lcmv_filters",
    "matrix_log",
    "matrix_power",
    "mean_vector_length",
    "mic",
    "mim",
    "modularity",
    "modulation_index",
    "null_graphs",
    "orthogonal_envelope_correlation",
    "partial_coherence",
    "path_length",
    "pdc",
    "peak_frequency",
    "pli",
    "plv",
    "power_ratio",
    "ppc",
    "proportional_threshold",
    "psi",
    "register_measure",
    "resample",
    "resolve_bands",
    "rici",
    "shared_threshold",
    "sliding",
    "small_worldness",
    "soft_pli",
    "spectral_granger",
    "spectrogram",
    "sstd",
    "sstd_widths",
    "strength",
    "surrogate",
    "symmetric_orthogonalize",
    "tangent_space",
    "time_reversed_granger",
    "trial_frequencies",
    "wpli",
    "wpli2_debiased",
    "wsmi",
]
