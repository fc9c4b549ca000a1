"""Arrays in which NaN stands for a missing value."""

import numpy as np


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis without NaN; NaN where there is nothing else."""
    counts = (~np.isnan(values)).sum(0)
    return np.where(counts > 0, np.nansum(values, 0) / np.maximum(counts, 1), np.nan)
