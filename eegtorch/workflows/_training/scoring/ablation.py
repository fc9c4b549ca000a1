"""How far the held-out score falls when a band, a scalp region or a stretch of time is taken away.

Silence in its place would be unlike any EEG, and every model would fail on it. So the part comes
from another window, drawn at random: it looks as it should and says nothing of the class.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import fft, ndimage

from eegtorch._channels import are_regions, positions, region_of
from eegtorch.anatomy import lobe_of
from eegtorch.models import Network, batches, summarize_rows
from eegtorch.stats import interval
from eegtorch.workflows._shared.regions import are_independent
from eegtorch.workflows._training.feature_store import FeatureStore, Judge
from eegtorch.workflows._training.learner import HeldOut
from eegtorch.workflows._training.scoring.held_out import held_out_table, pooled
from eegtorch.workflows._training.target import Target

# From windows and their donors, both (windows, channels, times), to the changed windows.
Change = Callable[[np.ndarray, np.ndarray], np.ndarray]
# What was taken away, from which rows, and their outputs without it.
Findings = list[tuple[tuple[str, str], np.ndarray, np.ndarray]]
_EDGES_HZ = (0, 4, 8, 13, 20, 30, np.inf)
_STRETCHES = 4
_FADE_SECONDS = 0.1
_RIDGE = 1e-4
_FEWEST_A_SUBJECT = 8
_BATCH_SAMPLES = 2**19
_WHOLE = ("", "")


def scalp_regions(names: tuple[str, ...]) -> dict[str, np.ndarray]:
    if are_regions(names):
        owners = np.array([lobe_of(name) or region_of(name) for name in names])
        return {name: np.flatnonzero(owners == name) for name in dict.fromkeys(owners.tolist())}
    x, y, _ = positions(names).T
    rules = {
        "unplaced": np.isnan(x),
        "frontal": y > 0.45,
        "occipital": y < -0.78,
        "temporal": abs(x) > 0.72,
        "parietal": y < -0.45,
    }
    places = np.select(list(rules.values()), list(rules), "central")
    if (places == "unplaced").all():
        groups = np.array_split(np.arange(len(names)), min(len(names), 5))
        return {" to ".join(dict.fromkeys([names[k[0]], names[k[-1]]])): k for k in groups}
    order = ("frontal", "central", "temporal", "parietal", "occipital", "unplaced")
    return {name: np.flatnonzero(places == name) for name in order if name in places}


def _without_band(bins: slice, x: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """By cosine transform, in which a drift does not leak into every band."""
    difference, in_band = fft.dct(donors - x), np.zeros(x.shape[-1], x.dtype)
    in_band[bins] = 1
    return x + fft.idct(difference * in_band)


def _without_channels(
    channels: np.ndarray, bands: list[slice], x: np.ndarray, donors: np.ndarray
) -> np.ndarray:
    """What the other channels predict of these stays, or volume conduction would be broken."""
    rest = np.setdiff1d(np.arange(x.shape[1]), channels)
    spectrum, other = fft.dct(x), fft.dct(donors)
    made = other[:, channels]
    for bins in bands:
        given, wanted = (np.hstack(other[:, k, bins]).astype(float) for k in (rest, channels))
        gram = given @ given.T
        gram += (_RIDGE * gram.diagonal().mean() or 1) * np.eye(len(rest))
        mixing = np.linalg.solve(gram, given @ wanted.T).T.astype(x.dtype)
        made[..., bins] += mixing @ (spectrum[:, rest, bins] - other[:, rest, bins])
    result = x.copy()
    result[:, channels] = fft.idct(made)
    return result


def _without_stretch(share: np.ndarray, x: np.ndarray, donors: np.ndarray) -> np.ndarray:
    difference = donors - x
    return x + share * (difference - difference.mean(-1, keepdims=True))


class Ablation:
    """Call it after each fit. It looks at about ``count`` windows of the first ``n_folds``."""

    def __init__(self, store: FeatureStore, count: int, n_folds: int, seed: int) -> None:
        self.store, self.n_folds, self.seed = store, n_folds, seed
        self.windows = store.summaries.windows
        self._share = count / len(self.windows)

    def _changes(self, network: Network) -> dict[tuple[str, str], Change]:
        spec, pipeline = network.spec, self.windows.pipeline
        steps, seconds = pipeline.preprocessing, spec.n_times / spec.sfreq
        edges = [hz for hz in _EDGES_HZ if hz < spec.sfreq / 2] + [spec.sfreq / 2]
        # Bin 0 is the offset, which would rule a prediction from other channels.
        bins = {
            (a, b): slice(max(round(2 * a * seconds), 1), round(2 * b * seconds))
            for a, b in pairwise(edges)
        }
        changes: dict[tuple[str, str], Change] = {_WHOLE: lambda x, _: x}
        for (low, high), span in bins.items():
            if high > (steps.fmin or 0) and low < (steps.fmax or np.inf):
                span = span if low else slice(span.stop)
                changes["bands", f"{low:g}-{high:g} Hz"] = partial(_without_band, span)
        # Regions that outnumber the electrodes follow from each other, so none could be taken away.
        follow = are_regions(spec.ch_names) and not are_independent(self.windows.take(np.arange(1)))
        for name, channels in scalp_regions(spec.ch_names).items():
            if len(channels) < spec.n_channels and not follow:
                changes["regions", name] = partial(_without_channels, channels, [*bins.values()])
        start = pipeline.windowing.offset if pipeline.windowing.cues else 0
        quarters = np.arange(spec.n_times) * _STRETCHES // spec.n_times
        for k, (a, b) in enumerate(pairwise(start + np.linspace(0, seconds, _STRETCHES + 1))):
            fade = max(round(_FADE_SECONDS * spec.sfreq), 1)
            share = ndimage.uniform_filter1d((quarters == k).astype(np.float32), fade)
            changes["stretches", f"{a:.3g} to {b:.3g} s"] = partial(_without_stretch, share)
        return changes

    def _subjects(self, network: Network, test: np.ndarray) -> Iterator[tuple[np.ndarray, Judge]]:
        for unit in self.store.units(test):
            judge = self.store.judge(network, unit)
            for subject_rows in self.store.summaries.by_subject(unit):
                yield subject_rows, judge

    @torch.no_grad()
    def __call__(self, fold: int, network: Network, test: np.ndarray) -> Findings:
        findings: Findings = []
        if fold >= self.n_folds:
            return findings
        rng, changes = np.random.default_rng([self.seed, fold]), [*self._changes(network).items()]
        everyone = np.arange(len(self.windows))
        for subject_rows, judge in self._subjects(network, test):
            count = min(
                max(round(self._share * len(subject_rows)), _FEWEST_A_SUBJECT), len(subject_rows)
            )
            rows = np.sort(rng.choice(subject_rows, count, replace=False))
            # Where the label is the subject's, each of their own windows would hold it.
            pool = everyone if self.store.label_level == "subject" else subject_rows
            x, donors = self.windows.take(rows), self.windows.take(rng.choice(pool, count))
            # A few windows alone would cost far more in calls than in sums.
            for keys in batches(np.arange(len(changes)), max(1, _BATCH_SAMPLES // x.size)):
                altered = np.concatenate([changes[k][1](x, donors) for k in keys])
                summaries = summarize_rows(
                    network, altered, np.arange(len(altered)), _BATCH_SAMPLES
                )
                for place, k in enumerate(keys):
                    part = {name: s[place * count :][:count] for name, s in summaries.items()}
                    findings.append((changes[k][0], rows, judge(rows, part)))
        return findings

    def result(
        self, folds: list[Findings], table: pd.DataFrame, target: Target
    ) -> dict[str, Any] | None:
        by_part: dict[tuple[str, str], HeldOut] = defaultdict(HeldOut)
        for key, rows, outputs in chain(*folds):
            by_part[key].rows.append(rows)
            by_part[key].outputs.append(outputs)
        if not by_part:
            return None
        unit, tallies = target.unit(self.store.label_level), {}
        for key, held_out in by_part.items():
            tallies[key] = target.tally(
                pooled(held_out_table(table, held_out, target), unit, target)
            )
        whole = tallies.pop(_WHOLE)
        intact, resampled = target.score(whole), target.resampled(whole)
        result: dict[str, Any] = {"windows": sum(map(len, held_out.rows)), target.key: intact}
        for (kind, name), tally in tallies.items():
            score = target.score(tally)
            result.setdefault(kind, {})[name] = {
                target.key: score,
                "fall": intact - score,
                "fall_interval": interval(resampled - target.resampled(tally), len(tally)),
            }
        return result
