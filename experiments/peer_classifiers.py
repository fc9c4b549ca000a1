"""The peers of classifiers.py: each maps training windows and labels to test probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal
import torch

Peer = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]
EEGNET_RATE = 80
EEGNET_EPOCHS = 60


def aligned(x: np.ndarray, subjects: np.ndarray, peer: Peer, sfreq: float) -> np.ndarray:
    """Euclidean alignment: whiten each subject by their mean covariance in the peer's band."""
    from pyriemann.geometry.base import invsqrtm

    x = x - x.mean(-1, keepdims=True)
    for subject in np.unique(subjects):
        own = x[subjects == subject].astype(float)
        seen = own / 1e-5 if peer is eegnet else _mu_and_beta(own, sfreq)
        covariance = (seen @ seen.transpose(0, 2, 1)).mean(0) / own.shape[-1]
        x[subjects == subject] = invsqrtm(covariance) @ own
    return x


def slowed(x: np.ndarray, sfreq: float) -> np.ndarray:
    x = x - x.mean(-1, keepdims=True)
    return scipy.signal.resample_poly(x, EEGNET_RATE, round(sfreq), axis=-1, padtype="line")


def fit_eegnet(x: torch.Tensor, labels: np.ndarray, epochs: int) -> torch.nn.Module:
    """braindecode's EEGNet-8,2, with its first kernel half a second long."""
    from braindecode.models import EEGNet

    y = torch.tensor(labels)
    counts, steps = y.bincount(), len(x) // 64
    network = EEGNet(x.shape[1], len(counts), x.shape[2], kernel_length=EEGNET_RATE // 2)
    network = network.to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.01)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 5e-3, total_steps=epochs * steps, pct_start=0.1
    )
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).tensor_split(steps):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(network(x[rows]), y[rows], 1 / counts).backward()
            optimizer.step()
            schedule.step()
    return network.eval()


def eegnet(train: np.ndarray, labels: np.ndarray, test: np.ndarray, sfreq: float) -> np.ndarray:
    x, held_out = (torch.tensor(slowed(own, sfreq), dtype=torch.float32) for own in (train, test))
    scale = x.std((0, 2), keepdim=True)
    torch.manual_seed(0)
    network = fit_eegnet(x / scale, labels, EEGNET_EPOCHS)
    with torch.no_grad():
        return network(held_out / scale).softmax(-1).numpy()


def _mu_and_beta(x: np.ndarray, sfreq: float) -> np.ndarray:
    sections = scipy.signal.butter(4, [8, 30], "bandpass", fs=sfreq, output="sos")
    return scipy.signal.sosfiltfilt(sections, x) / 1e-5


def _decisions(model: Any, train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    return np.eye(labels.max() + 1)[model.fit(train, labels).predict(test)]


def riemann(train: np.ndarray, labels: np.ndarray, test: np.ndarray, sfreq: float) -> np.ndarray:
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    classifier = LogisticRegression(C=0.1, class_weight="balanced", max_iter=2000)
    model = make_pipeline(Covariances("oas"), TangentSpace(), classifier)
    return _decisions(model, _mu_and_beta(train, sfreq), labels, _mu_and_beta(test, sfreq))


def csp_lda(train: np.ndarray, labels: np.ndarray, test: np.ndarray, sfreq: float) -> np.ndarray:
    from pyriemann.estimation import Covariances
    from pyriemann.spatialfilters import CSP
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.pipeline import make_pipeline

    classes = labels.max() + 1
    classifier = LinearDiscriminantAnalysis(priors=np.full(classes, 1 / classes))
    model = make_pipeline(Covariances("oas"), CSP(8), classifier)
    return _decisions(model, _mu_and_beta(train, sfreq), labels, _mu_and_beta(test, sfreq))


def published_baseline(name: str) -> Peer:
    from eegtorch.models import baseline

    return lambda train, labels, test, sfreq: _decisions(baseline(name, sfreq), train, labels, test)
