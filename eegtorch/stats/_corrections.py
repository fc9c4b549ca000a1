"""Corrections for making many tests."""

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from eegtorch._errors import InputError
from eegtorch.stats._ranks import Scores, Shuffles

# Equal statistics must count as equal, whatever order their sums were taken in.
_TIE = 1e-9
_FEWEST_BEYOND = 2  # permuted values, to place a threshold by


def fdr(p: ArrayLike) -> np.ndarray:
    """Adjust p-values for the false discovery rate, by Benjamini and Hochberg's method.

    The k-th smallest of m p-values becomes the least ``p_j * m / j`` over all ``j >= k``.

    Parameters
    ----------
    p : array_like
        P-values in any shape. All that are not NaN form one family.

    Returns
    -------
    ndarray
        The adjusted p-values in the same shape, with NaN where it was.

    Notes
    -----
    It bounds the expected fraction of false findings, for independent or positively dependent
    tests. To bound the chance of any, use :func:`max_statistic`. Of a symmetric matrix, pass each
    pair once and leave out the diagonal.

    References
    ----------
    Benjamini and Hochberg 1995

    Examples
    --------
    >>> from eegtorch import stats
    >>> stats.fdr([0.01, 0.04, float("nan")]).tolist()
    [0.02, 0.04, nan]
    """
    adjusted = np.array(p, dtype=float)
    tested = ~np.isnan(adjusted)
    if tested.any():
        adjusted[tested] = scipy.stats.false_discovery_control(adjusted[tested])
    return adjusted


def _share_reaching(maxima: np.ndarray, observed: np.ndarray) -> np.ndarray:
    below = np.searchsorted(np.sort(maxima), observed - _TIE)
    return (1 + len(maxima) - below) / (1 + len(maxima))


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's adjusted p-values along the first axis."""
    order = p.argsort(0)
    scaled = np.take_along_axis(p, order, 0) * np.arange(len(p), 0, -1)[:, None]
    return np.take_along_axis(np.maximum.accumulate(scaled).clip(max=1), order.argsort(0), 0)


def largest_p(shuffles: Shuffles) -> np.ndarray:
    """How often the largest ``|z|`` of a permutation reaches each feature's."""
    maxima = np.concatenate([abs(z).max(1) for z in shuffles.batches()])
    return np.where(np.isnan(shuffles.z), np.nan, _share_reaching(maxima, abs(shuffles.z)))


def _components(z: np.ndarray, ends: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """For (graphs, edges), the size of each edge's component and its number; 0 for no edge."""
    graph, edge = np.nonzero(abs(z) >= threshold)
    nodes = int(ends.max(initial=0)) + 1
    # All graphs, and their two signs, become parts of one.
    a, b = ends[:, edge] + nodes * (2 * graph + (z[graph, edge] > 0))
    links = scipy.sparse.coo_array((np.ones(len(a)), (a, b)), shape=(2 * len(z) * nodes,) * 2)
    number = scipy.sparse.csgraph.connected_components(links, directed=False)[1][a]
    sizes, numbers = np.zeros((2, *z.shape), int)
    sizes[graph, edge], numbers[graph, edge] = np.bincount(number)[number], number + 1
    return sizes, numbers


def _edge_threshold(shuffles: Shuffles, is_edge: np.ndarray, edge_p: float) -> float:
    """The ``|z|`` that about ``edge_p`` of the permuted edges reach.

    With few subjects, ranks never get as far out as the normal distribution says. Then it comes
    from the permutations, and is at most the largest that occurs.
    """
    normal = float(np.sqrt(special.chdtri(shuffles.freedom, edge_p)))
    tested = is_edge & ~np.isnan(shuffles.z)
    sizes = np.sort(abs(next(shuffles.batches())[:, tested]), axis=None)
    if (
        not len(sizes)
        or (sizes >= normal).mean() >= edge_p / 2
        or edge_p * len(sizes) < _FEWEST_BEYOND
    ):
        return normal
    beyond = sizes[sizes > np.quantile(sizes, 1 - edge_p, method="lower") + _TIE]
    return (
        min(normal, float(beyond[0] if len(beyond) else sizes[-1]) - _TIE) if sizes[-1] else normal
    )


def network_p(shuffles: Shuffles, ends: np.ndarray, edge_p: float) -> tuple[np.ndarray, np.ndarray]:
    """The network-based statistic (Zalesky et al. 2010): each feature's p, and its component.

    ``ends`` is (2, features) of node numbers. Edges with about ``edge_p`` or less and the same sign
    form components, whose number of edges is compared with the largest of each permutation.
    Features with the ends -1 count by their ``|z|``, and the two kinds share the error rate.
    """
    is_edge = ends[0] >= 0
    threshold = _edge_threshold(shuffles, is_edge, edge_p)

    def largest(z: np.ndarray) -> np.ndarray:
        sizes = _components(z[:, is_edge], ends[:, is_edge], threshold)[0]
        return np.stack([x.max(1, initial=0) for x in (sizes, abs(z[:, ~is_edge]))])

    z = np.nan_to_num(shuffles.z)[None]
    sizes, numbers = np.zeros((2, z.size), int)
    sizes[is_edge], numbers[is_edge] = np.vstack(
        _components(z[:, is_edge], ends[:, is_edge], threshold)
    )
    null = np.hstack([largest(batch) for batch in shuffles.batches()])
    p = np.where(is_edge, _share_reaching(null[0], sizes), _share_reaching(null[1], abs(z[0])))
    if is_edge.any() and not is_edge.all():
        # Each permutation's p of either kind, with the real arrangement among the others.
        pooled = np.hstack([largest(z), null])
        p_by_statistic = [
            (len(x) - np.searchsorted(np.sort(x), x[1:] - _TIE)) / len(x) for x in pooled
        ]
        p = np.maximum(p, _share_reaching(-np.minimum(*p_by_statistic), -p))
    return np.where(np.isnan(shuffles.z), np.nan, p), numbers


def max_statistic(
    a: ArrayLike, b: ArrayLike, *, test: str, permutations: int = 5000, seed: int = 0
) -> np.ndarray:
    """Permutation p-values that hold the chance of any false positive among all features.

    Each feature's ``|z|`` is compared with the largest over all features, after shuffling whole
    subjects between the groups or swapping their two conditions::

        p = (1 + permutations whose largest |z| reaches the feature's) / (1 + permutations)

    Parameters
    ----------
    a, b : array_like
        ``(subjects, ...)`` with the same features. NaN is left out.
    test : {"rank_sum", "signed_rank", "sign"}
        Whose z is used: ``"rank_sum"`` for two groups, the others for paired samples.
    permutations : int
        How many random permutations are drawn.
    seed : int
        Seeds them.

    Returns
    -------
    ndarray
        A corrected two-sided p for each feature, ``(...)``; NaN where there is nothing to compare.

    Notes
    -----
    No p is below ``1 / (1 + permutations)``. A row must be a subject: windows of one person are not
    exchangeable with another's, and give far too small a p.

    Examples
    --------
    Of 20 features, only the first differs between the groups:

    >>> import numpy as np
    >>> from eegtorch import stats
    >>> a, b = np.random.default_rng(0).normal(size=(2, 15, 20))
    >>> b[:, 0] += 3
    >>> np.flatnonzero(stats.max_statistic(a, b, test="rank_sum") < 0.05).tolist()
    [0]
    """
    if not isinstance(permutations, int | np.integer) or permutations < 1:
        raise InputError(f"permutations must be a whole number above 0, not {permutations!r}.")
    p = largest_p(Scores.of(a, b, test).shuffles(permutations, seed))
    return p.reshape(np.shape(a)[1:])[()]


def surrogate_p(observed: np.ndarray, null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One-sided p-values of ``(features,)`` against ``(surrogates, features)``.

    The second array is corrected by the largest standardised value of each surrogate.
    """
    p = (1 + (null >= observed).sum(0)) / (1 + len(null))
    # The observed value helps to set the scale, or it would stand out more than a surrogate can.
    pooled = np.vstack([observed, null]).astype(float)
    spread = pooled.std(0)
    z = (pooled - pooled.mean(0)) / np.where(spread > 0, spread, 1)
    return p, np.maximum(p, _share_reaching(z[1:].max(1), z[0]))
