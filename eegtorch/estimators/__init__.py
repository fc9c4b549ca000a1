"""Every model as a scikit-learn estimator, on arrays or MNE's Epochs."""

from eegtorch.estimators._classifier import Classifier
from eegtorch.estimators._regressor import Regressor
from eegtorch.models import MeasureTransformer

__all__ = ["Classifier", "MeasureTransformer", "Regressor"]
