"""A linear model on blocks of features, whose mix and penalty inner folds choose.

Each candidate is a ridge regression on class codes, or on a number if the labels are floats. With
few subjects the best candidate is mostly luck, so all are averaged, each by the likelihood that it
gives the held-out labels.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_softmax, logsumexp, softmax

from eegtorch.stats import class_balance

PENALTIES = np.array([0.03, 0.3, 3.0, 30.0])  # beside a subject's mean squared norm of 1
_FOLDS = 5
_TEMPERATURES = np.geomspace(0.03, 6, 24)  # for scores with a spread of 1
_SLOPES = np.linspace(0, 1, 41)  # the same for a number with a spread of 1


class Fit(NamedTuple):
    """Logits are ``bias`` and each ``block @ weight``. ``shares`` are the blocks' in the mix."""

    weights: list[np.ndarray]
    bias: np.ndarray
    shares: np.ndarray
    penalty: float


def _is_number(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "f"


def subject_weights(labels: np.ndarray) -> np.ndarray:
    """They sum to 1, and to the same in each class."""
    return np.full(len(labels), 1 / len(labels)) if _is_number(labels) else class_balance(labels)


def _codes(labels: np.ndarray, n_classes: int) -> np.ndarray:
    """(subjects, classes), centred."""
    if _is_number(labels):
        return (labels - labels.mean())[:, None]
    return np.eye(n_classes)[labels] - 1 / n_classes


def _gains(x: np.ndarray, labels: np.ndarray, screen: bool) -> np.ndarray:
    """Squared factors that give centred ``x`` a unit norm. ``screen`` favours telling features."""
    variance = subject_weights(labels) @ np.square(x)
    gains = np.ones_like(variance)
    if screen:
        if _is_number(labels):
            between = np.square((labels - labels.mean()) @ x)
        else:
            between = np.var([x[labels == k].mean(0) for k in np.unique(labels)], 0)
        gains = np.divide(between, variance, out=gains * 0, where=variance > 0)
    total = gains @ variance
    return gains / total if total > 0 else gains * 0


def _duals(kernel: np.ndarray, labels: np.ndarray, n_classes: int) -> np.ndarray:
    """(penalties, subjects, classes)."""
    root = np.sqrt(subject_weights(labels))[:, None]
    values, vectors = np.linalg.eigh(root * kernel * root.T)
    targets = vectors.T @ (root * _codes(labels, n_classes))
    return root * vectors @ (targets / (values + PENALTIES[:, None] / len(labels))[..., None])


def _kernels(
    blocks: Sequence[np.ndarray], labels: np.ndarray, train: np.ndarray, screen: bool
) -> np.ndarray:
    """(blocks, all subjects, training subjects). Only the training subjects' labels are read."""
    train_labels, kernels = labels[train], []
    for block in blocks:
        x = block - subject_weights(train_labels) @ block[train]
        kernels.append(x @ (x[train] * _gains(x[train], train_labels, screen)).T)
    return np.stack(kernels)


def _folds(labels: np.ndarray, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Stratified. A class's only subject is never held out."""
    order = np.random.default_rng(seed).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    if not _is_number(labels):
        order = order[np.bincount(labels)[labels[order]] > 1]
    for k in range(min(_FOLDS, len(order))):
        yield np.setdiff1d(np.arange(len(labels)), order[k::_FOLDS]), order[k::_FOLDS]


def _likelihoods(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(temperatures, ...): the class-balanced log-likelihood of (..., subjects, classes)."""
    if _is_number(labels):
        errors = np.square(np.multiply.outer(_SLOPES, scores[..., 0]) - labels).mean(-1)
        return -len(labels) / 2 * np.log(errors.clip(1e-12))
    logs = log_softmax(np.multiply.outer(_TEMPERATURES, scores), -1)
    return logs[..., np.arange(len(labels)), labels] @ class_balance(labels) * len(labels)


def _chance_of_a_signal(likelihoods: np.ndarray, priors: np.ndarray) -> float:
    """Beside an even chance that nothing predicts the number. Some candidate always seems to."""
    weights = np.broadcast_to(priors[..., None], likelihoods.shape)
    gain = logsumexp(likelihoods - likelihoods[0], b=weights / weights.sum())
    return float(expit(gain))


def _spread(scores: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.square(scores).mean((-2, -1)))
    return np.where(spread > 0, spread, 1.0)


def fit_by_inner_folds(
    blocks: Sequence[np.ndarray],
    labels: np.ndarray,
    n_classes: int,
    mixes: np.ndarray,
    priors: np.ndarray,
    seed: int,
) -> Fit:
    """``blocks`` are (subjects, features), centred under :func:`subject_weights`.

    Each row of ``mixes`` holds a share for each block. ``priors`` is the trust in each mix before
    any label is seen, as (2, mixes): without and with screening.
    """
    mean, scale, temperatures = 0.0, 1.0, _TEMPERATURES
    if _is_number(labels):
        mean, scale, temperatures = labels.mean(), labels.std(), _SLOPES
        labels = (labels - mean) / (scale or 1)
    mixes, everyone = mixes / mixes.sum(1, keepdims=True), np.arange(len(labels))
    candidates = list(itertools.product((0, 1), range(len(mixes))))
    held_out = np.zeros((2, len(mixes), len(PENALTIES), len(labels), n_classes))
    for train, test in _folds(labels, seed):
        kernels = [_kernels(blocks, labels, train, screen) for screen in (False, True)]
        for screen, k in candidates:
            kernel = np.tensordot(mixes[k], kernels[screen], 1)
            duals = _duals(kernel[train], labels[train], n_classes)
            held_out[screen, k][:, test] = kernel[test] @ duals
    # A small class's mean is noisier, so new subjects lie further from it than its own did.
    offsets = subject_weights(labels) @ held_out
    held_out -= offsets[..., None, :]
    spreads = _spread(held_out)
    likelihoods = _likelihoods(held_out / spreads[..., None, None], labels)
    trust = softmax(likelihoods.max(0) + np.log(priors)[..., None])
    if _is_number(labels):
        scale *= _chance_of_a_signal(likelihoods, priors)
    mixed = np.tensordot(trust / spreads, held_out, 3)
    temperature = softmax(_likelihoods(mixed / _spread(mixed), labels)) @ temperatures
    factors = trust / spreads * temperature / _spread(mixed) * scale

    kernels = [_kernels(blocks, labels, everyone, screen) for screen in (False, True)]
    sums = np.zeros((2, len(blocks), len(labels), n_classes))
    for screen, k in candidates:
        duals = _duals(np.tensordot(mixes[k], kernels[screen], 1), labels, n_classes)
        sums[screen] += np.multiply.outer(mixes[k], np.tensordot(factors[screen, k], duals, 1))
    weights = []
    for k, x in enumerate(blocks):
        plain, screened = ((x * _gains(x, labels, bool(s))).T @ sums[s, k] for s in (0, 1))
        weights.append(plain + screened)
    penalty = float(np.exp(trust.sum((0, 1)) @ np.log(PENALTIES)))
    bias = mean - np.tensordot(factors, offsets, 3)
    return Fit(weights, bias, trust.sum((0, 2)) @ mixes, penalty)
