"""What is connected in these recordings?"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from eegtorch._checks import check_count, check_number
from eegtorch._errors import InputError
from eegtorch.data import Corpus, Preprocessing, Windowing, as_corpus
from eegtorch.functional import MEASURES, Bands
from eegtorch.report import Overview, write_connectivity_report
from eegtorch.stats import PhaseRules
from eegtorch.workflows._analysis.connectivity.graphs import (
    Sides,
    contrast_table,
    find_sides,
    graph_tables,
    led_by,
)
from eegtorch.workflows._analysis.connectivity.recording import (
    Measured,
    Settings,
    Spectrogram,
    mean_matrices,
    mean_spectrogram,
    measure_segments,
)
from eegtorch.workflows._analysis.connectivity.result import (
    P_VALUES,
    TABLES,
    ConnectivityResult,
    write_tables,
)
from eegtorch.workflows._analysis.measuring import (
    blamed_on,
    mean_of_known,
    measure_names,
    named_bands,
    two_names,
)
from eegtorch.workflows._analysis.segments import (
    Notes,
    by_cue,
    flat_channels,
    scalp_positions,
    segments_of,
)
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.progress import progress_bar

_PRODUCTS = ("matrices.npz", "pairs.csv", *(f"{name}.csv" for name in TABLES), "report.html")
_MOST_SPECTROGRAMS = 4


def _measure_corpus(
    corpus: Corpus, steps: Preprocessing, windowing: Windowing | None, how: Settings, notes: Notes
) -> tuple[list[Measured], list[Spectrogram]]:
    parts, spectrograms, flat = [], list[Spectrogram](), list[str]()
    rng, fmax = torch.Generator().manual_seed(how.seed), max(band.fmax for band in how.bands)
    with progress_bar("Measuring", len(corpus.entries)) as advance:
        for entry in corpus.entries:
            segments, short = segments_of(entry, steps, windowing, notes), Path(entry.name)
            advance()
            if segments is None:
                continue
            flat += [f"{name} in {short.name}" for name in flat_channels(segments)]
            with blamed_on(entry.name):
                for cue, chosen in by_cue(segments).items():
                    about = {
                        "file": entry.name,
                        "subject": entry.subject,
                        "label": entry.cue_labels.get(cue, entry.label or ""),
                        "condition": entry.condition or "",
                        "cue": cue,
                    }
                    parts.append(measure_segments(chosen, about, how, rng))
            if len(spectrograms) < _MOST_SPECTROGRAMS:
                spectrograms.append(mean_spectrogram(segments, short.name, fmax))
    if not parts:
        raise InputError(f"Nothing is left to measure. {notes[-1]}")
    notes.name("Flat channels have a connectivity of 0", flat)
    return parts, spectrograms


def _collected(
    parts: list[Measured], sides: Sides, how: Settings, names: list[str], notes: Notes
) -> ConnectivityResult:
    notes.name(
        "Only some recordings have these channels, which are NaN in the others",
        (name for name in names if not all(name in part.ch_names for part in parts)),
    )
    rows = [p.about | {"onset": t, "duration": p.duration} for p in parts for t in p.onsets]
    matrices, significance = {}, {}
    for name in how.measures:
        matrices[name] = np.concatenate([p.spread_over(names, p.matrices[name]) for p in parts])
        if how.surrogates:
            found = np.concatenate([p.spread_over(names, p.significance[name]) for p in parts])
            significance[name] = dict(zip(P_VALUES, np.moveaxis(found, 2, 0), strict=True))
    graphs, channels = graph_tables(parts, how)
    phases = [led_by(part.about, part.phase) for part in parts if part.phase is not None]
    return ConnectivityResult(
        names,
        how.bands,
        pd.DataFrame(rows),
        matrices,
        np.concatenate([part.spread_over(names, part.power, axes=1) for part in parts]),
        significance,
        graphs,
        channels,
        pd.concat(phases, ignore_index=True) if phases else None,
        contrast_table(sides, how, names) if sides and matrices else None,
        tuple(notes),
        pd.concat([t for p in parts for t in p.values], ignore_index=True) if how.others else None,
    )


def _overview(
    result: ConnectivityResult, parts: list[Measured], sides: Sides, points: Any, alpha: float
) -> Overview:
    names, measures = result.ch_names, list(result.matrices)
    power = [part.spread_over(names, part.power.mean(0), axes=1) for part in parts]
    return Overview(
        **vars(replace(result, power=mean_of_known(np.stack(power)))),
        positions=points,
        means={name: mean_matrices(parts, name, names) for name in measures},
        sides={
            side: {name: mean_matrices(members, name, names) for name in measures}
            for side, members in sides.items()
        },
        alpha=alpha,
    )


def connectivity(
    source: Any,
    out: str | Path | None = None,
    *,
    measure: str | Sequence[str] = "wpli",
    bands: Bands = "default",
    preprocessing: Preprocessing | None = None,
    windowing: Windowing | None = None,
    options: Mapping[str, Any] | None = None,
    phase: PhaseRules | bool = True,
    surrogates: int = 0,
    alpha: float = 0.05,
    threshold: float = 0.75,
    contrast: Sequence[str] | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> ConnectivityResult:
    """Measure connectivity; with ``out``, also write matrices, tables and a report there.

    ``source`` is a file, folder or manifest, a corpus, recording or MNE object, a list of those, or
    a mapping from labels to them. Recordings are measured whole unless ``windowing`` is given.
    ``options`` go to the measures that take them. ``phase`` turns the phase histograms off or sets
    their rules. ``surrogates`` is how many to draw for p-values, which the report shows at
    ``alpha``. Graphs keep the edges above ``threshold`` times the maximum. ``contrast`` names the
    cues, conditions, labels or files of the before/after view; exactly two need no naming.
    """
    measures = measure_names(measure)
    for option in options or {}:
        valid = [key for name in measures for key in MEASURES[name].options]
        if option not in valid:
            raise InputError(
                f"There is no option {option!r} for {', '.join(measures)}; "
                f"the options: {', '.join(dict.fromkeys(valid)) or 'none'}."
            )
    check_count("surrogates", surrogates, 0)
    check_count("seed", seed, 0)
    check_number("alpha", alpha, 0, 1)
    check_number("threshold", threshold, 0, 1)
    contrast = None if contrast is None else two_names(contrast)
    rules = PhaseRules() if phase is True else phase or None
    pairwise = [name for name in measures if MEASURES[name].kind == "pair"]
    others = [name for name in measures if name not in pairwise]
    how = Settings(
        pairwise, others, named_bands(bands), options or {}, surrogates, rules, threshold, seed
    )
    output = None if out is None else Output(out, _PRODUCTS, overwrite).guard()

    corpus, preprocessing, notes = as_corpus(source), preprocessing or Preprocessing(), Notes()
    if windowing is not None:
        windowing = replace(windowing, cues=windowing.cues or corpus.cues)
    if surrogates and 1 / (surrogates + 1) > alpha:
        notes.add(f"{surrogates} surrogates are too few for any p to reach {alpha:g}.")
    parts, spectrograms = _measure_corpus(corpus, preprocessing, windowing, how, notes)
    sides = find_sides(parts, contrast)
    names = list(dict.fromkeys(name for part in parts for name in part.ch_names))
    points = scalp_positions(names, corpus.entries[0], notes)
    result = _collected(parts, sides, how, names, notes)
    if output:
        settings = {
            "preprocessing": asdict(preprocessing),
            "windows": asdict(windowing) if windowing else {"duration": "whole recording"},
            "measures": {"measure": ", ".join(measures), **how.options},
            "analysis": {"threshold": threshold, "surrogates": surrogates, "seed": seed},
            "phase classes": asdict(rules) if rules else {"enabled": False},
        }
        with output.staged() as staging:
            write_tables(result, staging)
            overview = _overview(result, parts, sides, points, alpha)
            write_connectivity_report(staging / "report.html", overview, spectrograms, settings)
    return result
