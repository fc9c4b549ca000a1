"""What both analyses need to measure segments: checked settings, and results of bounded memory."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._checks import as_list, check_choice
from eegtorch._errors import InputError
from eegtorch.functional import MEASURES, Band, Bands, BandSignals, resolve_bands

MICROVOLTS = 1e6
_SAMPLES_AT_ONCE = 2_000_000
_ANY_RATE = 1e12


def measure_names(measure: str | Sequence[str], valid: Collection[str]) -> list[str]:
    for name in as_list(measure) or ["[]"]:
        check_choice("measure", name, valid)
    return list(dict.fromkeys(as_list(measure)))


def two_names(contrast: Any) -> tuple[str, str]:
    names = [str(name) for name in as_list(contrast)]
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(f"contrast takes two different names, as [rest,task], not {contrast!r}.")
    return names[0], names[1]


def named_bands(bands: Bands) -> tuple[Band, ...]:
    """Each band once, and under a name of its own."""
    found: dict[str, Band] = {}
    for band in dict.fromkeys(resolve_bands(bands, _ANY_RATE)):
        name = f"{band.fmin:g}-{band.fmax:g} Hz" if band.name in found else band.name
        found[name] = band._replace(name=name)
    return tuple(found.values())


@contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Say which recording an error is about."""
    try:
        yield
    except InputError as error:
        if name in str(error):
            raise
        raise InputError(f"{name}: {error}") from error


def as_signal(data: np.ndarray) -> Tensor:
    """Float32. An amplifier's offset goes first, or it would use up the precision."""
    return torch.from_numpy((data - data[..., :1]).astype(np.float32))


def batch_size(x: Tensor) -> int:
    return max(1, _SAMPLES_AT_ONCE // (x.shape[-2] * x.shape[-1]))


def taken(options: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key in names}


def pairwise(
    x: Tensor, sfreq: float, bands: Sequence[Band], names: Sequence[str], options: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Each measure of ``(segments, channels, times)``, as (segments, bands, channels, channels)."""
    if names and x.shape[1] < 2:
        raise InputError("Connectivity needs two or more channels, but there is only one.")
    groups = [bands] if x[0].numel() <= _SAMPLES_AT_ONCE else [[band] for band in bands]
    blocks: dict[str, list[Tensor]] = {name: [] for name in names}
    for batch in x.split(batch_size(x)):
        parts: dict[str, list[Tensor]] = {name: [] for name in names}
        for group in groups:
            signals = BandSignals(batch, sfreq, group)
            for name in names:
                measure = MEASURES[name]
                parts[name].append(measure.compute(signals, **taken(options, measure.options)))
        for name in names:
            blocks[name].append(torch.cat(parts[name], 1))
    return {name: torch.cat(blocks[name]).numpy() for name in names}


def pair_indices(name: str, channels: int) -> tuple[np.ndarray, ...]:
    """The entries of a measure's matrix that say something new."""
    measure, others = MEASURES[name], ~np.eye(channels, dtype=bool)
    mirrored = not measure.directed or measure.is_complex or measure.signed
    return np.nonzero(np.triu(others) if mirrored else others)


def coupling(name: str, values: np.ndarray) -> np.ndarray:
    """How strong the coupling is, whatever its sign or phase."""
    measure = MEASURES[name]
    return abs(values - measure.neutral) if measure.signed or measure.is_complex else values


def edge_weights(name: str, matrices: np.ndarray) -> np.ndarray:
    """Real matrices as graphs. Where the sign is a direction, the edge leaves the leader."""
    measure = MEASURES[name]
    return (matrices - measure.neutral if measure.directed else coupling(name, matrices)).clip(0)


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis without NaN; NaN where there is nothing else."""
    counts = (~np.isnan(values)).sum(0)
    return np.where(counts > 0, np.nansum(values, 0) / np.maximum(counts, 1), np.nan)
