"""What the workflows decide and record when regions take the place of channels."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch._checks import check_count
from eegtorch._settings import unused
from eegtorch.anatomy import files_of_head
from eegtorch.data import Entry, Preprocessing
from eegtorch.functional import MEASURES, USUAL_RANK

LEAKAGE = (
    "Regions leak into each other without a lag, which is most of what these measures and the "
    "phase histograms show. Use wpli, im_cpcc, mim, time_reversed_granger or orthogonalised "
    "envelopes"
)
OF_FLOW = ("spectral_granger", "broadband_granger", "pdc", "dtf")


def misled_by_leakage(measures: Iterable[str], options: Mapping[str, Any]) -> list[str]:
    """Those that count coupling without lag, and those that take a mixture for a flow."""
    misled = []
    for name in measures:
        measure = MEASURES[name]
        counts_it = measure.is_coupling and measure.kind != "channel" and not measure.lagged_only
        is_corrected = measure.taken(options).get("orthogonalize")
        if (counts_it and not is_corrected) or name in (*OF_FLOW, "granger"):
            misled.append(name)
    return misled


def are_independent(windows: np.ndarray) -> bool:
    """Whether no row of ``(windows, regions, times)`` is a mix of the others."""
    sizes = np.linalg.svd(np.hstack(list(np.diff(windows))), compute_uv=False)
    return len(sizes) == windows.shape[1] and bool(sizes[-1] > 1e-4 * sizes[0])


def with_components(
    steps: Preprocessing, measures: Iterable[str], rank: int | None = None
) -> Preprocessing:
    """Several for each region if a measure is between groups, and else one."""
    if not steps.source:
        return steps
    if not any(MEASURES[name].kind == "group" for name in measures):
        unused("only mim, mic and cacoh take several", "preprocess.components")
        return replace(steps, components=None)
    check_count("rank", USUAL_RANK if rank is None else rank, 1)
    return replace(steps, components=steps.components or rank or USUAL_RANK)


def head_files(steps: Preprocessing, entries: Sequence[Entry]) -> list[Path]:
    """The user's forward models and regions, for run.json."""
    subjects = dict.fromkeys(entry.subject for entry in entries) if steps.source else ()
    return [path for one in subjects for path in files_of_head(steps.forward, steps.regions, one)]
