"""What both analyses need to measure segments: checked settings, and results of bounded memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eegtorch._channels import channel_groups
from eegtorch._checks import as_list, check_choice, check_number
from eegtorch._errors import InputError
from eegtorch._resources import check_memory
from eegtorch._wide import wide_device
from eegtorch.data import Preprocessing, Windows
from eegtorch.functional import (
    ANY_RATE,
    GRAPH_MEASURES,
    KINDS,
    MEASURES,
    USUAL_GRAPH_MEASURES,
    Band,
    Bands,
    BandSignals,
    amplitude_bands,
    comodulogram_surrogates,
    find_measure,
    resolve_bands,
    surrogate,
)
from eegtorch.kernels import without_compiler
from eegtorch.workflows._analysis.segments import Segments, is_flat, is_long, without_offset
from eegtorch.workflows._analysis.trials import TrialSets
from eegtorch.workflows._analysis.unrelated import (
    SWUNG_SCALES,
    SwingingLags,
    decoupled,
    decoupling_orders,
    faded,
    rotated_together,
    shuffled_orders,
    units_of,
    without_direction,
)
from eegtorch.workflows._shared.notes import Notes

MICROVOLTS = 1e6
COUPLING_METHODS = {"pac": "mi", "pac_mvl": "mvl"}
_CPU_SAMPLES, _DEVICE_SAMPLES = 2_000_000, 2**23
_FEWEST_FOR_A_HEAD = 3
_SMALL_JOB = 10**8
_BYTES_TO_REGRESS = 40  # for each value: the signal, and its copies in float64
# Volume conduction widens their spread, so their surrogates keep it and lose only the lags.
_OF_DIRECTION = ("time_reversed_granger",)
_TWO_SEGMENTS = 3.0  # the seconds that two of Welch's usual ones take


def measure_names(measure: str | Sequence[str]) -> list[str]:
    for name in as_list(measure) or ["[]"]:
        if find_measure(name, kinds=KINDS).rows is None:
            raise InputError(f"{name} has no value a band, so only a model can use it.")
    return list(dict.fromkeys(as_list(measure)))


def graph_names(graphs: bool | Sequence[str], density: float | None) -> list[str]:
    names = list(USUAL_GRAPH_MEASURES) if graphs is True else as_list(graphs or [])
    for name in names:
        check_choice("graph measure", name, GRAPH_MEASURES)
    if density is not None:
        check_number("density", density, 0.001, 1)
    return list(dict.fromkeys(names))


def two_names(contrast: Any) -> tuple[str, str]:
    names = [str(name) for name in as_list(contrast)]
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(f"contrast takes two different names, as [rest,task], not {contrast!r}.")
    return names[0], names[1]


def named_bands(bands: Bands) -> tuple[Band, ...]:
    """Each band once, and under a name of its own."""
    by_name: dict[str, Band] = {}
    for band in dict.fromkeys(resolve_bands(bands, ANY_RATE)):
        name = f"{band.fmin:g}-{band.fmax:g} Hz" if band.name in by_name else band.name
        by_name[name] = band._replace(name=name)
    return tuple(by_name.values())


@contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Say which recording an error is about."""
    try:
        yield
    except InputError as error:
        if name in str(error):
            raise
        raise InputError(f"{name}: {error}") from error


def sparing_compiler(segments: Windows, rounds: int) -> AbstractContextManager[None]:
    """Leaves Numba unloaded if all pairs of such segments, so many times, are done sooner."""
    return without_compiler(segments.data.size * len(segments.ch_names) * rounds <= _SMALL_JOB)


def as_signal(data: np.ndarray) -> Tensor:
    """Only to be read, as it may share the memory of ``data``."""
    return torch.from_numpy(without_offset(data))


def _samples_at_once(device: torch.device) -> int:
    return _CPU_SAMPLES if device.type == "cpu" else _DEVICE_SAMPLES


def batch_size(x: Tensor, device: torch.device) -> int:
    return max(1, _samples_at_once(device) // (x.shape[-2] * x.shape[-1]))


def _shorter_segment(
    name: str, times: int, sfreq: float, bands: Sequence[Band], options: Mapping[str, Any]
) -> int | None:
    """For coherence in a short window: half of it, or more if a band needs the finer bins."""
    is_open = options.get("n_per_seg") is None and isinstance(options.get("window", ""), str)
    if name not in ("coherence", "imcoh", "psi") or not is_open or times >= _TWO_SEGMENTS * sfreq:
        return None
    narrowest = min(band.fmax - band.fmin for band in bands)
    return times // 2 if narrowest >= 2 * sfreq / (times // 2) else times // 3 * 2


def _is_decimated(
    name: str, shape: Sequence[int], sfreq: float, options: Mapping[str, Any]
) -> bool:
    """Whether it is, although the user has not asked for that."""
    is_open = "decimate" in MEASURES[name].options and options.get("decimate") is None
    return is_open and is_long(shape, sfreq)


def warn_of_estimates(
    segments: Windows,
    bands: Sequence[Band],
    names: Sequence[str],
    options: Mapping[str, Any],
    notes: Notes,
) -> None:
    """Of measures that are taken within each segment."""
    shape, sfreq = segments.data.shape, segments.sfreq
    notes.name(
        "To spare memory, long recordings are measured at each band's own lower rate, which moves "
        "a value by less than 0.01; options.decimate=false keeps the full rate. This concerns",
        (name for name in names if _is_decimated(name, shape, sfreq, options)),
    )
    for name in names:
        if n := _shorter_segment(name, segments.data.shape[-1], segments.sfreq, bands, options):
            notes.add(
                f"In {segments.duration:.3g} s, {name} rests on two or three segments of "
                f"{n / segments.sfreq:.2g} s, so chance is much of it; trials=multitaper takes it "
                "across trials."
            )
    for fast in amplitudes_of(names, options, segments.sfreq, bands):
        notes.name(
            f"An amplitude band of {fast.name} is too narrow to follow all phases of",
            (band.name for band in bands if band.fmax > fast.fmax - fast.fmin),
        )


def amplitudes_of(
    names: Sequence[str], options: Mapping[str, Any], sfreq: float, bands: Sequence[Band]
) -> tuple[Band, ...]:
    """The fast band, if a measure is of phase-amplitude coupling."""
    is_coupling = any(name in COUPLING_METHODS for name in names)
    return amplitude_bands(options.get("amplitude"), sfreq, bands) if is_coupling else ()


def with_groups(
    options: Mapping[str, Any],
    names: Sequence[str],
    ch_names: Sequence[str],
    bad: Sequence[str] = (),
) -> Mapping[str, Any]:
    """The options with the groups' channels as indices, if a measure is between groups."""
    if not between_groups(names):
        return options
    return {**options, "groups": channel_groups(options.get("groups"), ch_names, bad)}


def of_pairs(names: Sequence[str], options: Mapping[str, Any], steps: Preprocessing) -> list[str]:
    """Those with a value for each pair of channels. So have groups, where each is one region."""
    is_by_region = steps.source and options.get("groups") in (None, "regions")
    kinds = ("pair", "group") if is_by_region else ("pair",)
    return [name for name in names if MEASURES[name].kind in kinds]


def between_groups(names: Iterable[str]) -> list[str]:
    return [name for name in names if MEASURES[name].kind == "group"]


def _compute(name: str, signals: BandSignals, options: Mapping[str, Any]) -> Tensor:
    taken, times = MEASURES[name].taken(options), signals.x.shape[-1]
    if n := _shorter_segment(name, times, signals.sfreq, signals.bands, taken):
        taken["n_per_seg"] = n
    if _is_decimated(name, signals.x.shape, signals.sfreq, options):
        taken["decimate"] = True
    if "order" in MEASURES[name].options:
        directions = 2 if name in _OF_DIRECTION else 1
        check_memory(
            directions * _BYTES_TO_REGRESS * signals.x.numel(),
            f"{name} of {times / signals.sfreq / 60:,.0f} minutes at once",
            "measure it in windows, with windows.duration=",
        )
    return MEASURES[name].compute(signals, **taken)


def _of_pairs(
    batches: Iterable[Tensor],
    sfreq: float,
    bands: Sequence[Band],
    names: Sequence[str],
    options: Mapping[str, Any],
    compute: Callable[[str, BandSignals, Mapping[str, Any]], Tensor] = _compute,
) -> dict[str, np.ndarray]:
    by_measure: dict[str, list[Tensor]] = {name: [] for name in names}
    for x in batches if names else ():
        parts, fits = defaultdict(list), x[0].numel() <= _samples_at_once(x.device)
        for group in [bands] if fits else [[band] for band in bands]:
            signals = BandSignals(x, sfreq, group)
            for name in names:
                parts[name].append(compute(name, signals, options))
        for name in names:
            by_measure[name].append(torch.cat(parts[name], 1).cpu())
    return {name: torch.cat(blocks).numpy() for name, blocks in by_measure.items()}


def of_surrogates(
    x: Tensor,
    sfreq: float,
    bands: Sequence[Band],
    names: Sequence[str],
    options: Mapping[str, Any],
    draw: tuple[int, str, torch.Generator],
    units: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Pairwise measures of one segment, as ``as_signal`` gives it and on the device to use.

    ``draw`` is the surrogates' number, method and generator. That is the CPU's, so that every
    device gets the same ones. Channels with the same number in ``units`` stay together.
    """
    count, method, rng = draw
    # The jump from the end to the start would otherwise lie within each surrogate.
    level = x - x[:, -1:] * torch.linspace(0, 1, x.shape[-1], device=x.device)
    copies = level.expand(count, -1, -1).split(batch_size(x, x.device))
    if units is None:
        drawn = (surrogate(some, generator=rng, method=method) for some in copies)
    else:
        drawn = (rotated_together(some, units, rng) for some in copies)
    independent = [name for name in names if name not in _OF_DIRECTION]
    of_independent = _of_pairs((y - y[..., :1] for y in drawn), sfreq, bands, independent, options)
    mixed = (without_direction(faded(x).expand_as(some), sfreq, rng) for some in copies)
    of_direction = [name for name in names if name in _OF_DIRECTION]
    return of_independent | _of_pairs(
        (y - y[..., :1] for y in mixed), sfreq, bands, of_direction, options
    )


def beside_surrogates(
    x: Tensor, sfreq: float, bands: Sequence[Band], names: Sequence[str], options: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """For the measures whose surrogates start from a changed signal, their values in that one."""
    of_direction = [name for name in names if name in _OF_DIRECTION]
    return {
        k: v[0] for k, v in _of_pairs([faded(x)[None]], sfreq, bands, of_direction, options).items()
    }


def of_shuffled_trials(
    x: Tensor,
    sets: TrialSets,
    names: Sequence[str],
    options: Mapping[str, Any],
    draw: tuple[int, str, torch.Generator],
    units: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """As ``of_surrogates``, for all the trials ``x``."""
    by_measure = defaultdict(list)
    count, _, rng = draw
    for _ in range(count):
        unrelated = sets.reordered(shuffled_orders(x.shape, rng, sets.overlap > 1, units))
        for name in names:
            shuffled = unrelated
            if name in _OF_DIRECTION:  # Neighbours that overlap run the same way.
                flips = torch.rand(len(x), generator=rng).lt(0.5).to(x.device)
                stretch = torch.arange(len(x), device=x.device) // (4 * sets.overlap - 3)
                shuffled = sets.of_signal(torch.where(flips[stretch, None, None], x.flip(-1), x))
            by_measure[name].append(shuffled.matrices(name, options))
    return {name: np.stack(drawn) for name, drawn in by_measure.items()}


def measured(
    segments: Segments,
    bands: Sequence[Band],
    names: Sequence[str],
    options: Mapping[str, Any],
    device: torch.device,
    sets: TrialSets | None = None,
) -> dict[str, np.ndarray]:
    """Each measure as (segments, bands), with an axis of channels or two as its kind has it.

    With their ``sets``, matrices are taken across the segments, which then count as one. The other
    kinds are of the EEG alone.
    """
    if not names:
        return {}
    if segments.minor is not None:
        of_groups, narrow = between_groups(names), replace(segments, minor=None)
        others = [name for name in names if name not in of_groups]
        both = measured(narrow, bands, others, options, device, sets)
        if of_groups:
            both |= measured(segments.wide, bands, of_groups, options, device, sets and sets.wide)
        return {name: both[name] for name in names}
    x, sfreq = as_signal(segments.data), segments.sfreq
    pairwise = [name for name in names if MEASURES[name].kind == "pair"]
    if pairwise and x.shape[1] < 2:
        raise InputError("Connectivity needs two or more channels, but there is only one.")
    eeg = len(segments.ch_names) - len(segments.peripheral)
    live, size = torch.from_numpy(~is_flat(segments)[:, :eeg].all(0)), batch_size(x, device)
    batches = [slice(first, first + size) for first in range(0, len(x), size)]

    def signal_of(name: str, rows: slice, channels: slice) -> Tensor:
        if not MEASURES[name].is_power:
            return x[rows, channels].to(device)
        wide = torch.tensor(segments.data[rows, channels], dtype=torch.float64)
        return wide.mul_(MICROVOLTS).to(wide_device(device))

    def of_channels(name: str, rows: slice) -> Tensor:
        """A large segment goes channel by channel."""
        step = eeg if x[0].numel() <= _samples_at_once(device) else 1
        by_block = []
        for first in range(0, eeg, step):
            signals = BandSignals(signal_of(name, rows, slice(first, first + step)), sfreq, bands)
            by_block.append(_compute(name, signals, options).cpu())
        return torch.cat(by_block, -1)

    def other(name: str, rows: slice) -> Tensor:
        if MEASURES[name].is_power or name in COUPLING_METHODS:
            return of_channels(name, rows)
        batch = x[rows] if MEASURES[name].is_matrix else x[rows, :eeg]
        if MEASURES[name].kind == "head" and _FEWEST_FOR_A_HEAD <= live.sum() < len(live):
            batch = batch[:, live]
        return _compute(name, BandSignals(batch.to(device), sfreq, bands), options).cpu()

    if sets is None:
        by_measure = _of_pairs(
            (x[rows].to(device) for rows in batches), sfreq, bands, pairwise, options
        )
    else:
        across = [name for name in names if MEASURES[name].is_matrix]
        by_measure = {name: sets.matrices(name, options)[None] for name in across}
    return {
        name: by_measure[name]
        if name in by_measure
        else torch.cat([other(name, r) for r in batches]).numpy()
        for name in names
    }


def by_chance(
    segments: Segments,
    bands: Sequence[Band],
    names: Sequence[str],
    options: Mapping[str, Any],
    device: torch.device,
    seed: Sequence[int],
    sets: TrialSets | None = None,
) -> dict[str, np.ndarray]:
    """As ``measured``, for the measures of coupling among the ``names``, with no coupling left."""
    floors: dict[str, np.ndarray] = {}
    names = [name for name in names if MEASURES[name].is_coupling]
    of_groups = between_groups(names)
    of_channels = [name for name in names if name not in (*of_groups, *COUPLING_METHODS)]

    def unrelated(
        segments: Segments, sets: TrialSets | None, names: Sequence[str], units: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        moved = decoupled(segments, seed, bool(sets), units)
        reordered = sets.reordered(decoupling_orders(segments, seed, units)) if sets else None
        return measured(moved, bands, names, options, device, reordered)

    if of_channels:
        floors |= unrelated(segments, sets, of_channels, None)
    if of_groups:
        wide = segments.wide
        units = units_of(options["groups"], len(wide.ch_names))
        floors |= unrelated(wide, sets and sets.wide, of_groups, units)
    for name in COUPLING_METHODS.keys() & names:
        x = as_signal(segments.eeg.data)
        rng = torch.Generator().manual_seed(int(np.random.default_rng(seed).integers(2**62)))
        how: dict[str, Any] = {"count": 1, "method": COUPLING_METHODS[name], "generator": rng}
        drawn = (
            comodulogram_surrogates(
                part.to(device), segments.sfreq, bands, options.get("amplitude"), **how
            )[0].flatten(1, 2)
            for part in x.split(batch_size(x, device))
        )
        floors[name] = torch.cat([part.cpu() for part in drawn]).numpy()
    return floors


def without_steady_lag(
    segments: Segments,
    bands: Sequence[Band],
    names: Sequence[str],
    options: Mapping[str, Any],
    device: torch.device,
    draws: int,
) -> list[dict[str, np.ndarray]]:
    """Draws of ``by_chance`` that keep volume conduction, for measures in ``SWUNG_SCALES``."""
    if not names:
        return [{} for _ in range(draws)]

    def compute(name: str, signals: BandSignals, options: Mapping[str, Any]) -> Tensor:
        drawn = [_compute(name, SwingingLags(signals, draw), options) for draw in range(draws)]
        return SWUNG_SCALES[name] * torch.stack(drawn, -1)

    by_measure, of_groups = dict[str, np.ndarray](), between_groups(names)
    for of_one_kind in filter(None, [of_groups, [name for name in names if name not in of_groups]]):
        x = as_signal((segments.wide if of_one_kind is of_groups else segments).data)
        batches = (part.to(device) for part in x.split(batch_size(x, device)))
        by_measure |= _of_pairs(batches, segments.sfreq, bands, of_one_kind, options, compute)
    return [{name: by_measure[name][..., draw] for name in names} for draw in range(draws)]


def places_of(
    name: str, bands: Sequence[Band], options: Mapping[str, Any], ch_names: Sequence[str]
) -> pd.DataFrame:
    """The band and channels of each value of a segment; of a matrix, of its ``places``."""
    measure, names, none = MEASURES[name], np.array(ch_names), np.array([""])
    ends = [names, none] if measure.kind == "channel" else [none, none]
    if measure.is_matrix:
        names = np.array(list(options["groups"])) if measure.kind == "group" else names
        ends = [names[k] for k in MEASURES[name].places(len(names))]
    first, second = np.broadcast_arrays(*ends)
    assert measure.rows is not None
    return pd.concat(
        pd.DataFrame({"measure": name, "band": band, "channel": first, "channel_2": second})
        for band in measure.rows(bands, options)
    )


def at_places(name: str, values: np.ndarray) -> np.ndarray:
    """(segments, values), in the order of ``places_of``."""
    measure = MEASURES[name]
    places: Any = measure.places(values.shape[-1])
    return (values if measure.by_band else values[:, :1])[..., *places].reshape(len(values), -1)
