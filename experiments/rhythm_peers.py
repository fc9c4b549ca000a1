"""The peers of end_to_end.py, with the mirroring and the calibration that our models get.

Each takes windows, their classes and their groups: a subject, or a mirrored subject. It returns,
for each variant, a function from one test subject's windows to their predicted classes.
"""

from collections.abc import Callable

import numpy as np
import torch
from peer_classifiers import fit_eegnet, slowed

Predictors = dict[str, Callable[[np.ndarray], np.ndarray]]
# With the mirrored copies, as many steps as in classifiers.py.
EEGNET_EPOCHS = 30


def by_group(function: Callable, x: np.ndarray, groups: np.ndarray) -> np.ndarray:
    parts = {group: function(x[groups == group]) for group in np.unique(groups)}
    result = np.empty((len(x), *parts[groups[0]].shape[1:]))
    for group, part in parts.items():
        result[groups == group] = part
    return result


def riemann(x: np.ndarray, labels: np.ndarray, groups: np.ndarray, _: float) -> Predictors:
    """The tangent space at each subject's Riemannian mean; inner subject folds choose C."""
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import GridSearchCV, GroupKFold
    from sklearn.preprocessing import scale

    def fitted(finish: Callable) -> Callable:
        def features(own: np.ndarray) -> np.ndarray:
            return finish(TangentSpace().fit_transform(Covariances("oas").transform(1e5 * own)))

        search = GridSearchCV(
            LogisticRegression(class_weight="balanced", max_iter=2000),
            {"C": np.logspace(-4, 0, 9)},
            scoring="balanced_accuracy",
            cv=GroupKFold(4),
        ).fit(by_group(features, x.astype(float), groups), labels, groups=groups // 2)
        return lambda own: search.predict(features(own.astype(float)))

    return {"recentred": fitted(np.asarray), "recentred and standardised": fitted(scale)}


def eegnet(x: np.ndarray, labels: np.ndarray, groups: np.ndarray, sfreq: float) -> Predictors:
    """Each subject is whitened; in one variant they also give the batch norms their statistics."""
    from pyriemann.geometry.base import invsqrtm

    def whitened(own: np.ndarray) -> np.ndarray:
        own = 1e5 * slowed(own, sfreq).astype(float)
        return invsqrtm((own @ own.transpose(0, 2, 1)).mean(0) / own.shape[-1]) @ own

    network = fit_eegnet(torch.tensor(by_group(whitened, x, groups)).float(), labels, EEGNET_EPOCHS)

    @torch.no_grad()
    def predict(own: np.ndarray, adapt: bool) -> np.ndarray:
        for norm in (part for part in network.modules() if isinstance(part, torch.nn.BatchNorm2d)):
            norm.train(adapt).momentum = 0
        return network(torch.tensor(whitened(own)).float()).argmax(1).numpy()

    return {
        "whitened": lambda own: predict(own, False),
        "whitened, the subject's batch norm": lambda own: predict(own, True),
    }
