"""The Methods of the measures, and of the analyses that only describe them."""

from collections.abc import Sequence

from eegtorch._checks import as_list
from eegtorch._wording import counted
from eegtorch.functional import FIT_RANGE, MEASURES, PEAK_RANGE
from eegtorch.report._methods.prose import Record, bands_in_words, in_words, plain

_CPCC = "complex Pearson correlation coefficient"
_NAMES = {
    "cpcc": f"the {_CPCC} (CPCC; Šverko et al. 2022a)",
    "abs_cpcc": f"the absolute {_CPCC} (absCPCC; Šverko et al. 2022a)",
    "im_cpcc": f"the imaginary {_CPCC} (imCPCC; Šverko et al. 2022a)",
    "plv": "the phase-locking value (PLV; Lachaux et al. 1999)",
    "ciplv": "the corrected imaginary phase-locking value (ciPLV; Bruña et al. 2018)",
    "ppc": "pairwise phase consistency (PPC; Vinck et al. 2010)",
    "pli": "the phase lag index (PLI; Stam et al. 2007)",
    "soft_pli": "a smoothed phase lag index (PLI; Stam et al. 2007)",
    "dpli": "the directed phase lag index (dPLI; Stam and van Straaten 2012)",
    "wpli": "the weighted phase lag index (wPLI; Vinck et al. 2011)",
    "wpli2_debiased": "the debiased squared weighted phase lag index (Vinck et al. 2011)",
    "coherence": "magnitude-squared coherence",
    "imcoh": "the imaginary part of coherency (Nolte et al. 2004)",
    "psi": "the phase slope index (Nolte et al. 2008)",
    "lagged_coherence": "lagged coherence (Pascual-Marqui 2007a)",
    "envelope_correlation": "amplitude envelope correlation",
    "orthogonal_envelope_correlation": "orthogonalised envelope correlation (Hipp et al. 2012)",
    "signed_envelope_correlation": "signed orthogonalised envelope correlation (Hipp et al. 2012)",
    "log_envelope_correlation": "orthogonalised log envelope correlation (Hipp et al. 2012)",
    "wsmi": "weighted symbolic mutual information (wSMI; King et al. 2013)",
    "granger": "Granger causality of the band-passed signals (Granger 1969)",
    "broadband_granger": "time-domain Granger causality (Granger 1969)",
    "spectral_granger": "spectral Granger causality (Geweke 1982)",
    "time_reversed_granger": "time-reversed Granger causality (Haufe et al. 2013)",
    "pdc": "squared partial directed coherence (PDC; Baccalá and Sameshima 2001)",
    "dtf": "the squared directed transfer function (DTF; Kamiński and Blinowska 1991)",
    "mic": "the maximised imaginary coherency (MIC; Ewald et al. 2012)",
    "mim": "the multivariate interaction measure (MIM; Ewald et al. 2012)",
    "cacoh": "canonical coherence (CaCoh; Vidaurre et al. 2019)",
    "pac": "phase-amplitude coupling as the modulation index (Tort et al. 2010)",
    "pac_mvl": "phase-amplitude coupling as the mean vector length (Canolty et al. 2006)",
    "power": "absolute power",
    "band_power": "absolute power",
    "power_ratio": "power ratios",
    "gfs": "global field synchronization (GFS; Koenig et al. 2001)",
}
_OF_THE_SPECTRUM = ("peak_frequency", "aperiodic_slope")
_GRAPHS = {
    "clustering": "clustering (Onnela et al. 2005)",
    "modularity": "modularity (Newman 2006)",
    "small_worldness": "small-worldness (Humphries and Gurney 2008)",
}
_ANALYTIC = (
    "band-pass filtered (zero-phase, by FFT, with raised-cosine edges up to 2 Hz wide) and "
    "Hilbert-transformed"
)
_DESCRIBED = ("n_per_seg", "window", "symmetric", "order", "fit_range", "peak_range")


def measures_in_words(names: Sequence[str]) -> str:
    labels = (MEASURES[name].label if name in MEASURES else name for name in names)
    return in_words(_NAMES.get(n) or plain(label) for n, label in zip(names, labels, strict=True))


def graphs_in_words(names: Sequence[str]) -> str:
    return in_words(_GRAPHS.get(name, name.replace("_", " ")) for name in names)


def _labels(names: Sequence[str]) -> str:
    return in_words(MEASURES[name].label.removesuffix(" (µV²)") for name in names)


def _segments(options: Record) -> str:
    if not (lengths := options.get("n_per_seg")):
        return "segments of 2 s (or less, in shorter data)"
    first, *others = as_list(lengths)
    repeated = f" (and again of {in_words(others)})" if others else ""
    return f"segments of {first} samples{repeated}"


def _across_trials(trials: Record) -> list[str]:
    estimate = "Fourier transforms with a Hann window"
    if trials["mode"] == "multitaper":
        width = (
            f"{trials['bandwidth']:g} Hz" if trials["bandwidth"] else "8 over the trial's duration"
        )
        estimate = f"multitaper spectra with a bandwidth of {width} (Thomson 1982)"
    elif trials["mode"] == "morlet":
        cycles = "7 cycles, or as many as half a trial held"
        if trials["n_cycles"]:
            cycles = f"{in_words(as_list(trials['n_cycles']))} cycles"
        at = f"at {in_words(trials['freqs'])} Hz" if trials["freqs"] else "six an octave"
        estimate = f"Morlet wavelets ({at}; {cycles})"
    sentences = [
        f"Connectivity was estimated across trials from {estimate}, and averaged over each band's "
        "frequencies."
    ]
    if trials["count"] != "all":
        size = "equal size" if trials["count"] == "equal" else f"{trials['count']} trials"
        sentences.append(f"As it depends on their number, it was averaged over sets of {size}.")
    if trials["baseline"]:
        sentences.append(
            "Its value from {:g} to {:g} s was subtracted.".format(*trials["baseline"])
        )
    return sentences


def _estimators(names: Sequence[str], options: Record) -> list[str]:
    """Of measures that are taken within a window."""
    of_model = [n for n in names if "order" in MEASURES[n].options]
    by_welch = [n for n in names if "window" in MEASURES[n].options]
    by_fft = [n for n in names if n in ("gfs", *_OF_THE_SPECTRUM)]
    filtered = [n for n in names if n == "granger" or n not in (*of_model, *by_welch, *by_fft)]
    sentences = []
    if filtered:
        sentences.append(
            f"For {_labels(filtered)}, the signals were {_ANALYTIC}, and the measure was taken "
            "over time."
        )
    if by_welch:
        taper = options.get("window") or "hamming"
        taper = plain(taper).capitalize() if isinstance(taper, str) else "custom"
        form = "symmetric " if options.get("symmetric") else ""
        sentences.append(
            f"For {_labels(by_welch)}, spectra were estimated by Welch's method (Welch 1967), from "
            f"{_segments(options)} with 50% overlap and a {form}{taper} window."
        )
    if "gfs" in names:
        sentences.append(f"GFS was computed from untapered {_segments(options)}.")
    if of_model:
        order = options.get("order")
        how = f"of order {order}" if isinstance(order, int) else f"whose order {order} chose"
        if order is None:
            how = (
                "of eegtorch's default order (a sixteenth of a second, or 5 samples if band-passed)"
            )
        sentences.append(f"Autoregressive models {how} were fitted by least squares.")
    if set(names) & set(_OF_THE_SPECTRUM):
        low, high = options.get("fit_range") or FIT_RANGE
        sentences.append(
            f"The aperiodic component was a line fitted to log power against log frequency from "
            f"{low:g} to {high:g} Hz, with peaks weighted down (compare Donoghue et al. 2020); the "
            f"spectra came from Hann-tapered {_segments(options)}."
        )
    if "peak_frequency" in names:
        low, high = options.get("peak_range") or PEAK_RANGE
        sentences.append(
            f"The peak frequency was the centre of the highest peak above it from {low:g} to "
            f"{high:g} Hz."
        )
    return sentences


def measure_sentences(settings: Record) -> list[str]:
    names, trials = as_list(settings["measure"]), settings["trials"]
    options = {k: v for k, v in (settings["options"] or {}).items() if v is not None}
    sentences = []
    if by_band := [name for name in names if name not in _OF_THE_SPECTRUM]:
        bands = bands_in_words(settings["bands"])
        sentences.append(f"We computed {measures_in_words(by_band)} in {bands}.")
    if whole := [name for name in names if name in _OF_THE_SPECTRUM]:
        sentences.append(f"We computed each channel's {_labels(whole)}.")
    if "power_ratio" in names and settings.get("ratios"):
        sentences.append(f"The ratios were {in_words(map(plain, as_list(settings['ratios'])))}.")
    if trials:
        sentences += _across_trials(trials)
    within = [name for name in names if not (trials and MEASURES[name].is_matrix)]
    sentences += _estimators([name for name in within if name in MEASURES.built_in], options)
    taken = {option for name in names for option in MEASURES[name].options} - set(_DESCRIBED)
    if further := [f"{key} = {plain(value)}" for key, value in options.items() if key in taken]:
        sentences.append(f"Further options were {in_words(further)}.")
    return sentences


def description_sentences(settings: Record) -> list[str]:
    """Of ``connectivity``."""
    sentences, names = [], as_list(settings["measure"])
    if count := settings["surrogates"]:
        how = "each channel was shifted circularly in time by a random amount"
        if settings["trials"]:
            how = "each channel's trials were shuffled"
        elif settings["surrogate_method"] == "phase":
            how = "the Fourier phases were randomised (Theiler et al. 1992)"
        sentences.append(
            f"Coupling was tested against {counted(count, 'surrogate')} in which {how}. Within "
            "each measure and segment, p-values were corrected over pairs and bands by the false "
            "discovery rate (Benjamini and Hochberg 1995) and by the maximum statistic."
        )
    if any(MEASURES[name].kind == "pair" for name in names):
        usual = ["global_efficiency", "strength", "clustering", "path_length"]
        graphs = graphs_in_words(list(dict.fromkeys([*usual, *as_list(settings["graphs"] or [])])))
        kinds = [
            "weighted graphs",
            f"graphs thresholded at {settings['threshold']:.0%} of the maximum",
        ]
        if settings["density"]:
            kinds.append(f"graphs of the strongest {settings['density']:.0%} of the edges")
        sentences.append(f"We computed {graphs} of {in_words(kinds)}.")
        if settings["phase"] and not settings["trials"]:
            sentences.append("Pairs were classed by their phase histograms (Kušan 2022).")
    return sentences


def dynamic_sentences(record: Record) -> list[str]:
    settings, data = record["settings"], record["analysed"]
    widths = in_words(
        dict.fromkeys(f"{a:.3g}" if a == b else f"{a:.3g} to {b:.3g}" for a, b in data["widths"])
    )
    windows = {
        "sliding": "sliding windows",
        "rici": "adaptive windows, by the relative intersection of confidence intervals with Γ = "
        f"{settings['gamma']:g} and a threshold of {settings['rc']:g} (Šverko et al. 2022b),",
        "sstd": "windows as long as the signal's period, by empirical mode decomposition (Huang "
        "et al. 1998),",
    }
    hop = f"{settings['hop']:g} s" if settings["hop"] else "sample"
    sentences = [
        f"The signals were {_ANALYTIC} in {bands_in_words(settings['bands'])}.",
        f"For {counted(data['pairs'], 'pair')}, we computed "
        f"{measures_in_words([settings['measure']])} every {hop}, in {windows[settings['method']]} "
        f"of {widths} s.",
    ]
    if settings["method"] == "rici" and settings["effective_samples"]:
        sentences.append("The intervals counted only each band's independent samples.")
    if data["conditions"]:
        sentences.append(
            f"Time courses from {settings['tmin']:g} to {settings['tmax']:g} s around the events "
            f"{in_words(map(plain, data['conditions']))} were averaged within subjects, and then "
            "over them."
        )
    return sentences
