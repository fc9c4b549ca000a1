"""The Methods of a comparison's statistics."""

from eegtorch._checks import as_list
from eegtorch.report._methods.measures import graphs_in_words
from eegtorch.report._methods.prose import Record, in_words, names_in_words, plain
from eegtorch.stats import MOST_FOR_EXACT

_TESTS = {
    "rank_sum": "two-sided Wilcoxon rank-sum (Mann-Whitney) tests",
    "signed_rank": "two-sided Wilcoxon signed-rank tests",
    "sign": "two-sided sign tests",
    "kruskal_wallis": "Kruskal-Wallis tests",
    "friedman": "Friedman tests",
    "rank_ancova": "analysis of covariance on normal scores of the ranks",
    "spearman": "Spearman's rank correlation",
}
_EFFECTS = {
    "rank_sum": "rank-biserial correlations, with score intervals from DeLong's variance (DeLong "
    "et al. 1988)",
    "signed_rank": "matched-pairs rank-biserial correlations, with score intervals",
    "sign": "the fraction of rises less that of falls, with Wilson intervals",
    "kruskal_wallis": "epsilon squared, with noncentral chi-squared intervals",
    "friedman": "Kendall's W, with noncentral chi-squared intervals",
    "rank_ancova": "partial rank correlations, with Fisher z intervals (Bonett and Wright 2000)",
    "spearman": "rank correlations, with Fisher z intervals (Bonett and Wright 2000)",
}


def _signal_used(settings: Record, data: Record) -> list[str]:
    least, most = data["seconds"]
    span = f"{least:.4g}" if round(least) == round(most) else f"{least:.4g} to {most:.4g}"
    sentences = []
    if settings["equal_lengths"]:
        lengths = in_words(f"{seconds:.4g}" for seconds in data["segment_seconds"])
        sentences.append(
            f"So that length could not bias the comparison, all segments lasted {lengths} s, and "
            "their numbers were matched where they differed."
        )
    sentences.append(
        f"Each subject's values were averaged over {span} s of data in each group or condition."
    )
    return sentences


def _p_method(method: str, test: str, n_subjects: int) -> str:
    approximation = "normal approximation with continuity correction"
    if method == "normal":
        return approximation
    if method == "exact" or test == "sign" or n_subjects <= MOST_FOR_EXACT:
        return "exact"
    # A test in one condition may have fewer subjects than the study.
    return f"exact up to {MOST_FOR_EXACT} subjects in a test, otherwise by {approximation}"


def _test(settings: Record, result: Record, data: Record) -> list[str]:
    test, groups = settings["test"], settings["contrast"]
    text = f"{names_in_words(groups)} were compared by {_TESTS[test]}"
    if test == "spearman":
        text = f"Values were related to {plain(settings['score'])} by {_TESTS[test]}"
    if covariates := result["covariates"]:
        text += f", adjusted for {names_in_words(covariates)}"
    if test in ("rank_sum", "signed_rank", "sign"):
        text += f" ({_p_method(settings['method'], test, data['subjects'])})"
    if len(conditions := result["conditions"]) > 1:
        text += f", separately in {names_in_words(conditions)}"
    sentences = [
        "We tested each pair or channel, and each subject's median over them as a whole-head "
        "marker.",
        f"The groups or conditions {text}." if test != "spearman" else f"{text}.",
    ]
    if len(groups) > 2:
        sentences.append("Post hoc tests of every two were corrected by Holm's method (Holm 1979).")
    if settings["drop_outliers"]:
        sentences.append(
            "The uncorrected tests were repeated without values over 1.5 interquartile ranges "
            "outside their group's quartiles."
        )
    return sentences


def _correction(settings: Record, result: Record) -> str:
    alpha = f"The significance level was {settings['alpha']:g}"
    if settings["correction"] == "none":
        return f"{alpha}, without correction for multiple comparisons."
    shuffles = f"{settings['permutations']:,} permutations"
    if result["covariates"]:
        shuffles += " (Freedman and Lane 1983)"
    method = {
        "fdr": "the false discovery rate (Benjamini and Hochberg 1995)",
        "max": f"the maximum statistic in {shuffles}",
        "network": f"the network-based statistic (Zalesky et al. 2010), with {shuffles} and an "
        f"edge threshold of p = {settings['network_edge_p']:g}",
    }[settings["correction"]]
    family = f"all {result['tests']:,} tests"
    if settings["family"] == "panel":
        family = "the tests of each measure, band and condition"
    by_marker = " by the maximum statistic" if settings["correction"] == "network" else ""
    return (
        f"{alpha}, corrected by {method} over {family}; the markers ({result['markers']:,}) were "
        f"corrected among themselves{by_marker}."
    )


def _bias(settings: Record) -> list[str]:
    tested = "Connectivity was tested as measured, without removing its bias."
    if settings["debias"]:
        tested = (
            "Connectivity was debiased for each subject's spectrum: it was measured twice more in "
            "surrogate data from the same signals, with the coupling destroyed, and that level was "
            "removed."
        )
    return [
        tested,
        "Significant differences in connectivity were tested again with band power, "
        "signal-to-noise ratio and, where it differed, peak width as covariates.",
    ]


def comparison_sentences(record: Record) -> list[str]:
    settings, data, result = record["settings"], record["analysed"], record["result"]
    sentences = _signal_used(settings, data)
    if graphs := result["graphs"]:
        edges = "weighted graph"
        if settings["density"]:
            edges = f"binary graph of the strongest {settings['density']:.0%} of the edges"
        sentences.append(f"From each subject's {edges} we computed {graphs_in_words(graphs)}.")
    if result["has_coupling"]:
        sentences += _bias(settings)
    sentences += [*_test(settings, result, data), _correction(settings, result)]
    effects = _EFFECTS[settings["test"]]
    if settings["test"] == "rank_ancova" and len(settings["contrast"]) > 2:
        effects = "partial eta squared, with noncentral chi-squared intervals"
    sentences.append(f"Effect sizes are {effects} at 95%, uncorrected.")
    if result["best"]:
        of_pairs = " for clustered data (Obuchowski 1997)" if result["paired"] else ""
        sentences.append(
            f"Each marker's area under the ROC curve has a 95% interval from DeLong's variance "
            f"(DeLong et al. 1988){of_pairs}, and was cross-validated by leaving out pairs of "
            "subjects (Airola et al. 2011)."
        )
    if settings["reliability"]:
        sentences.append(
            "Split-half reliability is the Spearman-Brown corrected correlation between the first "
            "and second half of the data, within groups or conditions; power was log-transformed."
        )
    if result["sessions"]:
        sentences.append(
            f"Test-retest reliability over {result['sessions']} sessions is the intraclass "
            "correlation for absolute agreement, ICC(A,1) (McGraw and Wong 1996), of the subjects "
            "who had several."
        )
    if settings["noise"]:
        bands = in_words(map(plain, as_list(settings["noise_bands"])))
        sentences.append(
            f"The analysis was repeated with bursts of noise ({settings['noise_rms']:g} µV, 0.5 s "
            f"every 10 s) added in {bands} Hz."
        )
    return sentences
