"""What else could explain a difference in coupling: the power, the noise or a peak's width."""

from typing import Any

import numpy as np
import pandas as pd

from eegtorch import stats
from eegtorch._wording import counted, listed
from eegtorch.workflows._analysis.comparison.bias import Measurement, is_coupling
from eegtorch.workflows._analysis.comparison.design import Design
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.comparison.testing import PANEL, tested
from eegtorch.workflows._shared.notes import Notes

_LEVELS = {"p_power": "power", "p_snr": "signal-to-noise", "p_width": "peak width"}
_MOST_NAMED = 6


def _adjusted(
    measurement: Measurement, rows: np.ndarray, design: Design, by_width: np.ndarray
) -> stats.RankTest:
    """The tests of these features beyond power and signal-to-noise, and some beyond peak width."""
    values = np.vstack(measurement.tested.sides)[:, rows]
    levels = np.stack(
        [np.vstack(measurement.level(k).sides)[:, rows] for k in range(len(_LEVELS))], -1
    )
    levels[:, ~by_width, -1] = 0  # Debiasing covers most of it, so it costs power only if needed.
    subjects = np.concatenate([np.arange(len(side)) for side in design.subjects])
    blocks = subjects if design.paired else np.zeros_like(subjects)
    result = np.full((3, len(rows)), np.nan)
    conditions = measurement.index["condition"].to_numpy()[rows]
    for condition in dict.fromkeys(conditions):
        chosen = conditions == condition
        wanted, named = design.predictors(condition)
        named = np.broadcast_to(named[:, None], (len(named), chosen.sum(), named.shape[1]))
        covariates = np.concatenate([levels[:, chosen], named], -1)
        result[:, chosen] = stats.adjusted_test(values[:, chosen], wanted, covariates, blocks)
    return stats.RankTest(*result)


def explained(
    table: pd.DataFrame,
    measurement: Measurement,
    design: Design,
    study: Study,
    markers: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The table with what else differs at each finding of coupling, and whether it survives.

    Given ``markers`` with these columns, a difference over the whole head counts as well. Of the
    peak width only that counts, as single pairs hardly show what it leaves.
    """
    columns: dict[str, Any] = {key: np.full(len(table), np.nan) for key in (*_LEVELS, "p_adjusted")}
    is_finding = is_coupling(table) & table["significant"].to_numpy()
    rows = np.flatnonzero(is_coupling(table) if markers is None else is_finding)
    survives = pd.array([None] * len(table), dtype="boolean")
    if len(rows):
        for kind, key in enumerate(_LEVELS):
            p = tested(measurement.level(kind).chosen(rows), design, study).p
            if markers is not None:
                of_head = table.iloc[rows][PANEL].merge(markers, "left", on=PANEL)[key].to_numpy()
                p = of_head if key == "p_width" else (2 * np.fmin(p, of_head)).clip(max=1)
            columns[key][rows] = p
        test = _adjusted(measurement, rows, design, columns["p_width"][rows] <= study.alpha)
        agrees = np.sign(test.effect) == np.sign(table["effect"].to_numpy()[rows])
        columns["p_adjusted"][rows], survives[rows] = test.p, agrees & (test.p <= study.alpha)
    survives[~is_finding] = None
    differs = [np.where(columns[key] <= study.alpha, name, "") for key, name in _LEVELS.items()]
    also = [" and ".join(filter(None, names)) for names in zip(*differs, strict=True)]
    return table.assign(**columns, also_differs=np.where(is_finding, also, ""), survives=survives)


def _features(rows: pd.DataFrame) -> str:
    return listed(list(dict.fromkeys(rows["feature"])), _MOST_NAMED)


def warn_of_explanations(
    tests: pd.DataFrame, markers: pd.DataFrame, study: Study, notes: Notes
) -> None:
    # A graph measure or GFS is in both tables.
    rows = pd.concat([tests[tests["channel"] != ""], markers], ignore_index=True)
    rows = rows[is_coupling(rows)]
    findings = rows[rows["significant"]]
    if len(doubtful := findings[findings["also_differs"] != ""]):
        notes.add(
            f"Power, signal-to-noise or peak width differs too at {len(doubtful):,} of the "
            f"{counted(len(findings), 'finding')} of coupling, and that alone changes these "
            f"measures: {_features(doubtful)}. Of those, {doubtful['survives'].sum():,} survive "
            "adjusting for that; see the columns also_differs and survives in tests.csv."
        )
    if not study.debias:
        note = (
            "With debias=false, as in the published protocols, coupling is tested as measured. "
            "That cannot exclude that only the spectra differ, as a narrower peak alone raises "
            "most measures."
        )
        if len(findings):
            left = (findings["p_debiased"] <= study.alpha).sum()
            note += (
                f" Without that bias, {left:,} of the {counted(len(findings), 'finding')} of "
                f"coupling have an uncorrected p of {study.alpha:g} or less."
            )
        notes.add(note)
        return
    of_head = markers[is_coupling(markers)]
    only_bias = (stats.fdr(of_head["p_measured"]) <= study.alpha) & (of_head["p"] > study.alpha)
    if only_bias.any():
        notes.add(
            "These differ as measured, but not beyond what each subject's own spectrum gives by "
            f"chance, so they show no difference in coupling: {_features(of_head[only_bias])}."
        )
    keeps_sign = findings["effect"] * findings["effect_measured"] > 0
    as_measured = keeps_sign & (findings["p_measured"] <= study.alpha)
    if len(new := findings[findings["channel"].isna() & ~as_measured]):
        notes.add(
            "These markers differ in this direction only once the bias is removed. They rest on "
            f"its estimate, which is exact for unrelated channels alone: {_features(new)}."
        )
