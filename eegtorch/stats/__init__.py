"""Scores, group tests and intervals, on NumPy arrays with subjects along the first axis."""

from eegtorch.stats._circular import (
    circular_summary,
    hodges_ajne_test,
    rao_spacing_test,
    rayleigh_test,
)
from eegtorch.stats._corrections import fdr, holm, largest_p, max_statistic, network_p, surrogate_p
from eegtorch.stats._describe import cohens_d, drop_outliers, quartiles, shapiro_wilk
from eegtorch.stats._hemispheres import REGIONS, hemispheres
from eegtorch.stats._intervals import auc_interval, cohens_d_interval, rank_effect_interval
from eegtorch.stats._phase import PhaseRules, phase_statistics
from eegtorch.stats._rank_models import Friedman, RankRegression, adjusted_test
from eegtorch.stats._ranks import (
    METHODS,
    MOST_FOR_EXACT,
    PAIRED_TESTS,
    TESTS,
    RankTest,
    Scores,
    Shuffles,
    rank_sum_test,
    rank_test,
    ranks,
    sign_test,
    signed_rank_test,
)
from eegtorch.stats._regression import (
    regression_scores,
    resampled_sums,
    scores_of_sums,
    subject_sums,
)
from eegtorch.stats._reliability import icc, split_half
from eegtorch.stats._roc import class_rocs, cross_validated_roc, roc
from eegtorch.stats._scores import (
    balanced_accuracy,
    class_balance,
    classification_scores,
    confusion,
    errors_above_chance,
    interval,
    probability_scores,
    resampled_scores,
    subject_confusions,
)

__all__ = [
    "PhaseRules",
    "circular_summary",
    "classification_scores",
    "cohens_d",
    "cross_validated_roc",
    "drop_outliers",
    "fdr",
    "hemispheres",
    "hodges_ajne_test",
    "icc",
    "max_statistic",
    "phase_statistics",
    "quartiles",
    "rank_sum_test",
    "rao_spacing_test",
    "rayleigh_test",
    "regression_scores",
    "roc",
    "shapiro_wilk",
    "sign_test",
    "signed_rank_test",
    "split_half",
]
