"""What is connected in these recordings?"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from eegtorch._arrays import mean_of_known
from eegtorch._checks import check_choice, check_count, check_number, check_switch
from eegtorch._errors import InputError
from eegtorch._settings import tracked, unused
from eegtorch.data import Preprocessing, Reading, Windowing, with_known_skew
from eegtorch.functional import MEASURES, SURROGATES, USUAL_GRAPH_MEASURES, Bands
from eegtorch.report import ConnectivityResult, Overview, write_connectivity_report
from eegtorch.stats import PhaseRules
from eegtorch.workflows._analysis.connectivity.files import TABLES, write_tables
from eegtorch.workflows._analysis.connectivity.graphs import (
    Sides,
    contrast_table,
    find_sides,
    graph_tables,
    is_file_called,
    led_by,
)
from eegtorch.workflows._analysis.connectivity.recording import (
    P_VALUES,
    Measured,
    Settings,
    mean_matrices,
)
from eegtorch.workflows._analysis.connectivity.survey import Survey
from eegtorch.workflows._analysis.measuring import (
    COUPLING_METHODS,
    between_groups,
    graph_names,
    measure_names,
    named_bands,
    of_pairs,
    two_names,
)
from eegtorch.workflows._analysis.preparation import Analysis
from eegtorch.workflows._analysis.traps import with_cautions
from eegtorch.workflows._analysis.trials import Trials, as_trials
from eegtorch.workflows._shared.crew import Crew
from eegtorch.workflows._shared.inputs import Group, as_group
from eegtorch.workflows._shared.notes import Notes

_PRODUCTS = ("matrices.npz", "spectra.npz", "pairs.csv", *(f"{name}.csv" for name in TABLES))
_ALIKE_LENGTHS = 1.05


def _events(parts: list[Measured]) -> tuple[np.ndarray, dict[str, int]]:
    """The epochs' own codes if each has one name, and else numbers for the names."""
    events = np.concatenate([part.events for part in parts])
    names = [part.about["cue"] or "1" for part in parts for _ in part.onsets]
    named_codes = set(zip(names, events[:, 2].tolist(), strict=True))
    codes = dict(sorted(named_codes))
    if -1 in codes.values() or not len(named_codes) == len(codes) == len(set(codes.values())):
        codes = {name: k for k, name in enumerate(codes, 1)}
    events[:, 2] = [codes[name] for name in names]
    return events, codes


def _warn_of_lengths(sides: Sides, notes: Notes) -> None:
    counts = {side: [p.trials for p in parts if p.trials] for side, parts in sides.items()}
    if any(counts.values()):
        if len({np.mean(group_counts) for group_counts in counts.values()}) > 1:
            notes.add(
                f"{' and '.join(sides)} differ in their numbers of trials, and most measures are "
                "higher with fewer by that alone; to compare like with like, set "
                f"trials.count={min(map(min, counts.values()))}."
            )
        return
    seconds = {side: np.mean([part.duration for part in parts]) for side, parts in sides.items()}
    if seconds and max(seconds.values()) > _ALIKE_LENGTHS * min(seconds.values()):
        lengths = " and ".join(f"{side} ({length:.3g} s)" for side, length in seconds.items())
        notes.add(
            f"{lengths} differ in length, and most measures are higher in the shorter by that "
            "alone; set windows.duration to compare like with like."
        )


def _collected(survey: Survey, sides: Sides, points: np.ndarray) -> ConnectivityResult:
    parts, how, names = survey.parts, survey.how, survey.ch_names
    survey.notes.name(
        "Only some recordings have these channels, which are NaN in the others",
        (name for name in names if not all(name in channels for channels in survey.channels)),
    )
    rows = [
        p.about | {"onset": t, "duration": p.duration} | ({"trials": p.trials} if p.trials else {})
        for p in parts
        for t in p.onsets
    ]
    # The parts are by cue, and the result is in the order of time.
    order = np.lexsort(np.array([(t, part.number) for part in parts for t in part.onsets]).T)

    def gathered(arrays: list[np.ndarray], axes: int = 2) -> np.ndarray:
        wide = [part.spread_over(names, x, axes) for part, x in zip(parts, arrays, strict=True)]
        return np.concatenate(wide)[order]

    matrices, significance = {}, {}
    for name in how.measures:
        matrices[name] = gathered([part.matrices[name] for part in parts])
        if how.surrogates:
            p_values = gathered([part.significance[name] for part in parts])
            significance[name] = dict(zip(P_VALUES, np.moveaxis(p_values, 2, 0), strict=True))
    graphs, channels = graph_tables(parts, how)
    phases = [led_by(part.about, part.phase) for part in parts if part.phase is not None]
    events, event_id = _events(parts)
    cautions = survey.traps.warn(survey.notes)
    values = [with_cautions(table, cautions) for part in parts for table in part.values]
    return ConnectivityResult(
        ch_names=names,
        bands=how.bands,
        segments=pd.DataFrame(rows).iloc[order].reset_index(drop=True),
        matrices=matrices,
        power=gathered([part.power for part in parts], axes=1),
        significance=significance,
        graphs=graphs,
        channels=channels,
        phase=pd.concat(phases, ignore_index=True) if phases else None,
        contrast=contrast_table(sides, how, names) if sides and matrices else None,
        notes=tuple(survey.notes),
        values=pd.concat(values, ignore_index=True) if how.others else None,
        quality=survey.quality(),
        noise_floor=survey.floors.table(),
        events=events[order],
        event_id=event_id,
        spectra=survey.spectra.means(),
        comodulogram=survey.table("comodulogram"),
        peripheral=survey.table("peripheral"),
        cautions=cautions,
        positions=points,
    )


def _overview(result: ConnectivityResult, survey: Survey, sides: Sides, credit: str) -> Overview:
    parts, trials = survey.parts, survey.how.trials
    names, measures = result.ch_names, list(result.matrices)
    power = [part.spread_over(names, part.power.mean(0), axes=1) for part in parts]
    assert result.positions is not None
    return Overview(
        result=result,
        positions=result.positions,
        power=mean_of_known(np.stack(power)),
        credit=credit,
        means={name: mean_matrices(parts, name, names) for name in measures},
        sides={
            side: {name: mean_matrices(members, name, names) for name in measures}
            for side, members in sides.items()
        },
        alpha=survey.alpha,
        sensors=survey.sensors,
        seed=trials.seed if trials else None,
        baseline=trials.baseline if trials else None,
    )


def _phase_rules(phase: Group[PhaseRules] | bool) -> PhaseRules | None:
    if isinstance(phase, Mapping):
        check_switch("phase.enabled", enabled := phase.get("enabled", True))
        rules = as_group("phase", PhaseRules, {k: v for k, v in phase.items() if k != "enabled"})
        return rules if enabled else None
    return PhaseRules() if phase is True else phase or None


def _warn_unused(how: Settings, has_sensors: bool) -> None:
    if not how.measures:
        keys = ("phase", "threshold", "density", "graphs", "contrast", "surrogate_method")
        unused("no measure is of pairs", *keys)
    elif between_groups(how.measures) == how.measures:
        unused("mim, mic and cacoh have no phase, and are shifted", "phase", "surrogate_method")
    tested = [name for name in how.others if name in COUPLING_METHODS or MEASURES[name].is_matrix]
    if not (how.measures or tested):
        unused("they test only pairs, groups and phase-amplitude coupling", "surrogates")
    if not how.surrogates:
        unused("surrogates=0", "surrogate_method", *([] if has_sensors else ["alpha"]))
    if how.trials:
        unused("across trials, surrogates shuffle the trials", "surrogate_method")
        unused("there are no phase histograms across trials", "phase")
    if how.rules is None:
        unused("the phase histograms are off", "phase")
    elif how.rules.rule == "histogram":
        unused("phase.rule=histogram", "phase.low_resultant")
    else:
        unused("phase.rule=resultant", "phase.peak", "phase.delta_peak", "phase.flat")


def _publish(
    analysis: Analysis,
    survey: Survey,
    result: ConnectivityResult,
    overview: Overview,
    measures: list[str],
) -> None:
    how = survey.how
    settings = {
        **analysis.described(),
        "measures": {"measure": ", ".join(measures), **how.options},
        "analysis": {
            "threshold": how.threshold,
            "surrogates": how.surrogates,
            "seed": how.seed,
            "density": how.density,
            "rectify": how.rectify or None,
            "surrogate_method": how.surrogate_method if how.surrogates else None,
        },
        "trials": how.trials._described() if how.trials else {},
        "phase classes": asdict(how.rules) if how.rules and not how.trials else {"enabled": False},
    }
    cautions = [[*place, text] for place, text in result.cautions.items()]
    facts = {"event_id": result.event_id, "cautions": cautions}
    analysis.keep(survey.account, result.ch_names, result.positions, facts)
    with analysis.published(
        measure=measures, bands=how.bands, trials=how.trials, phase=how.rules or False
    ) as staging:
        write_tables(result, staging)
        write_connectivity_report(
            staging / "report.html", overview, survey.spectrograms(), settings
        )


def _before_and_after(analysis: Analysis, contrast: tuple[str, str] | None) -> dict[str, str]:
    """Two recordings that are set against each other need one filter, whatever their names say."""
    entries = analysis.corpus.entries
    if contrast and len(entries) > 2:
        entries = tuple(e for e in entries if any(is_file_called(e.name, n) for n in contrast))
    if len(entries) != 2 or entries[0].subject == entries[1].subject:
        return {}
    if analysis.steps.source == "lcmv":
        analysis.notes.add(
            f"{Path(entries[0].name).name} and {Path(entries[1].name).name} are compared, so they "
            "share one beamformer. If they are two people's, a run for each gives sharper regions."
        )
    return {entries[1].subject: entries[0].subject}


def _analysed(
    analysis: Analysis,
    crew: Crew,
    how: Settings,
    measures: list[str],
    alpha: float,
    contrast: tuple[str, str] | None,
) -> ConnectivityResult:
    notes, surrogates = analysis.notes, how.surrogates
    analysis.steps = with_known_skew(analysis.steps, analysis.corpus)
    analysis.warn_of_filters(measures, how.options)
    analysis.cut_at_cues()
    if analysis.steps.source:
        analysis.use_regions(measures, how.options, _before_and_after(analysis, contrast))
    if surrogates and 1 / (surrogates + 1) > alpha:
        notes.add(f"{surrogates} surrogates are too few for any p to reach {alpha:g}.")
    if surrogates and how.surrogate_method == "phase":
        notes.add("On real EEG, phase-randomised surrogates find too many pairs significant.")
    survey = Survey(analysis, how, alpha)
    survey.measure(crew)
    if not survey.parts:
        raise InputError(f"Nothing is left to measure. {survey.account.exclusions() or notes[-1]}")
    _warn_unused(how, bool(survey.sensors))
    survey.account.warn(notes)
    sides = find_sides(survey.parts, contrast)
    _warn_of_lengths(sides if how.measures else {}, notes)
    points = analysis.positions(survey.ch_names, survey.sensors)
    result = _collected(survey, sides, points)
    if analysis.output:
        overview = _overview(result, survey, sides, analysis.corpus.credit)
        _publish(analysis, survey, result, overview, measures)
    return result


@tracked
def connectivity(
    source: Any,
    out: str | Path | None = None,
    *,
    measure: str | Sequence[str] = "wpli",
    bands: Bands = "default",
    preprocessing: Group[Preprocessing] = None,
    windowing: Group[Windowing] = None,
    reading: Group[Reading] = None,
    options: Mapping[str, Any] | None = None,
    phase: Group[PhaseRules] | bool = True,
    surrogates: int = 0,
    surrogate_method: str = "shift",
    alpha: float = 0.05,
    threshold: float = 0.75,
    density: float | None = None,
    graphs: Sequence[str] = (),
    contrast: Sequence[str] | None = None,
    trials: Trials | Mapping[str, Any] | str | None = None,
    rectify: bool | Sequence[str] = False,
    seed: int = 0,
    device: str | torch.device = "cpu",
    trainer: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> ConnectivityResult:
    """Measure the connectivity of recordings, with their graphs, phase histograms and quality.

    Parameters
    ----------
    source : path, Corpus, Recording, MNE Raw or Epochs, list or mapping
        A file, folder or manifest, a corpus, recording or MNE object, a list of those, or a mapping
        from labels to them: whatever :func:`eegtorch.data.as_corpus` takes. It needs no labels.
    out : str or Path, optional
        A folder for ``matrices.npz``, the tables as CSV files, ``run.json`` and ``report.html``.
        Without it nothing is written.
    measure : str or sequence of str
        The names of the measures, such as ``"wpli"``, ``"abs_cpcc"`` or ``"coherence"``.
    bands : str or sequence
        A set's name, or bands by name or by their edges in Hz, such as ``["alpha", (18, 22)]``.
    preprocessing : Preprocessing or mapping, optional
        By default no step but the removal of a data set's known skew.
    windowing : Windowing or mapping, optional
        Measure each window. Without it, each recording or epoch is measured whole.
    reading : Reading or mapping, optional
        What the recordings leave unsaid. These three also go by the names that they have in the
        command: ``preprocess``, ``windows`` and ``read``.
    options : mapping, optional
        They go to the measures that take them, such as ``n_per_seg`` in samples, ``window``,
        ``detrend``, ``edges``, ``order``, ``decimate``, ``log``, ``groups``, ``rank``,
        ``amplitude``, ``kernel``, ``tau``, ``peak_range`` and ``fit_range``.
    phase : bool, PhaseRules or mapping
        ``False`` turns the phase histograms off, which saves most of the time, and
        :class:`eegtorch.stats.PhaseRules` sets the rules of their classes.
    surrogates : int
        How many to draw for p-values, of which the smallest is ``1 / (surrogates + 1)``.
    surrogate_method : {"shift", "phase"}
        As in :func:`eegtorch.functional.surrogate`. ``"phase"`` finds too much in real EEG.
    alpha : float
        The level at which the report shows the p-values.
    threshold : float
        Thresholded graphs keep the edges above this fraction of the maximum.
    density : float, optional
        Also give the graphs of this fraction of the strongest edges.
    graphs : sequence of str
        Further graph measures: ``"betweenness"``, ``"modularity"`` or ``"small_worldness"``.
    contrast : (str, str), optional
        The cues, conditions, labels or files of the before/after view; exactly two need no naming.
    trials : Trials, mapping or str, optional
        A :class:`Trials`, its keywords or its mode. The measures are then taken across the windows
        or epochs of each cue, and surrogates shuffle those.
    rectify : bool or sequence of str
        The peripheral channels to rectify, or ``True`` for those called EMG.
    seed : int
        Fixes the surrogates.
    device : str or torch.device
        Where the measures are computed: ``"cpu"``, ``"cuda"``, ``"cuda:N"``, or ``"auto"`` for a
        GPU if there is one.
    trainer : mapping, optional
        Lightning's ``accelerator``, ``devices``, ``num_nodes`` and ``strategy``, to divide the
        recordings between devices and nodes as :func:`predict` does. Several need ``out``.
    workers : int, optional
        On one CPU, the processes that each read and measure recordings; on other devices, those
        that read for each. By default none for a small job, and else up to 8, as the cores and
        the memory allow. 0 starts none.
    overwrite : bool
        As in :func:`train`.

    Returns
    -------
    ConnectivityResult
        The matrices, each ``(segments, bands, channels, channels)``, and the tables.

    Notes
    -----
    Most measures are above 0 for unrelated channels, and more so in short segments: hold values
    against the result's ``noise_floor``. Surrogates test for independence, so volume conduction
    makes PLV, absCPCC and coherence significant too.

    References
    ----------
    Kušan 2022 (the phase classes)

    Examples
    --------
    Two channels that share 80% of their power, a quarter of a cycle apart:

    >>> from eegtorch.data.simulators import band_noise
    >>> from eegtorch.workflows import connectivity
    >>> recording = band_noise(channels=2, shared=0.8, lag=90).recording
    >>> result = connectivity(recording, measure="im_cpcc", bands=["alpha"])
    >>> result.matrices["im_cpcc"][0, 0].round(1)
    array([[0. , 0.8],
           [0.8, 0. ]], dtype=float32)
    >>> result.phase["class"].tolist()
    ['connected']
    """
    measures = measure_names(measure)
    options = {key: value for key, value in (options or {}).items() if value is not None}
    for option in options:
        valid = [key for name in measures for key in MEASURES[name].options]
        if option not in valid:
            raise InputError(
                f"There is no option {option!r} for {', '.join(measures)}; "
                f"the options: {', '.join(dict.fromkeys(valid)) or 'none'}."
            )
    check_count("surrogates", surrogates, 0)
    check_choice("surrogate_method", surrogate_method, SURROGATES)
    check_count("seed", seed, 0)
    check_number("alpha", alpha, 0, 1)
    check_number("threshold", threshold, 0, 1)
    two_sides = None if contrast is None else two_names(contrast)
    rules = _phase_rules(phase)
    preprocessing = as_group("preprocess", Preprocessing, preprocessing)
    pairwise = of_pairs(measures, options, preprocessing)
    crew = Crew("connectivity", out, device, trainer, workers)
    how = Settings(
        measures=pairwise,
        others=[name for name in measures if name not in pairwise],
        bands=named_bands(bands),
        options=options,
        surrogates=surrogates,
        surrogate_method=surrogate_method,
        rules=rules,
        threshold=threshold,
        density=density,
        graphs=list(dict.fromkeys([*USUAL_GRAPH_MEASURES, *graph_names(graphs, density)])),
        seed=seed,
        device=crew.device,
        trials=as_trials(trials, measures, options),
        rectify=rectify,
    )
    if surrogates and how.trials and how.trials.baseline:
        raise InputError(
            "Surrogates test for coupling, not for its change from trials.baseline; leave one out."
        )

    def analyse() -> ConnectivityResult:
        analysis = Analysis(
            source,
            out,
            _PRODUCTS,
            preprocessing=preprocessing,
            windowing=windowing,
            reading=reading,
            device=crew.device,
            overwrite=overwrite,
        )
        return _analysed(analysis, crew, how, measures, alpha, two_sides)

    return crew.run(analyse)
