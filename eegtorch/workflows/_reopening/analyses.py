"""Reopen a comparison or a connectivity analysis."""

from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from eegtorch import stats
from eegtorch._csv import read_csv
from eegtorch.functional import MEASURES, Band
from eegtorch.report import Comparison, ConnectivityResult, TrialSpectra
from eegtorch.workflows._reopening.folder import Folder

_OF_SEGMENTS = ("file", "subject", "label", "condition", "cue", "onset", "duration", "trials")
_P_VALUES = ("p", "p_fdr", "p_max")


def _groups(markers: pd.DataFrame) -> list[str]:
    first = markers.iloc[0]
    if "score" in first:
        return [f"{end} {first['score']}" for end in ("low", "high")]
    return [first[f"group_{letter}"] for letter in ascii_lowercase if f"group_{letter}" in first]


def _best_marker(markers: pd.DataFrame, subjects: pd.DataFrame, paired: bool) -> dict[str, Any]:
    """Earlier releases kept it only in the report, but each subject's values are there."""
    if "auc" not in markers:
        return {}
    row, groups = markers.loc[markers["auc"].idxmax()], _groups(markers)
    if row.get("positive") == groups[0]:
        groups.reverse()
    if "p_measured" in markers:
        subjects = subjects.assign(value=subjects["value_debiased"].fillna(subjects["value"]))
    keys = ["measure", "band", "condition"]
    wide = subjects.pivot(index=["group", "subject"], columns=keys, values="value")
    wide = wide.reindex(columns=pd.MultiIndex.from_frame(markers[keys]))
    held_out = stats.cross_validated_roc(*(wide.loc[name] for name in groups), paired=paired)
    chosen = {key: row[key] for key in (*keys, "feature", "auc")}
    return chosen | {f"{key}_cv": value for key, value in held_out._asdict().items()}


def _wide_table(folder: Folder) -> pd.DataFrame | None:
    if not (path := folder.path / "subjects_wide.csv").exists():
        return None
    text = folder.result.get("text_columns", ["subject"])
    names = pd.read_csv(path, nrows=0).columns
    table = read_csv(path, numbers=names.difference(text), text=text)
    return table.replace({name: {"": None} for name in text})


def comparison(folder: Folder) -> Comparison:
    markers = read_csv(folder.path / "markers.csv", text=["score"])
    tests, subjects = read_csv(folder.path / "tests.csv", text=["score"]), folder.table("subjects")
    for table in (markers, tests):
        if "survives" in table:
            table["survives"] = table["survives"].astype("boolean")
    paired = markers["test"].iloc[0] in (*stats.PAIRED_TESTS, "friedman")
    facts = folder.result or {
        "summary": next(iter(folder.paragraphs("muted")), ""),
        "best": _best_marker(markers, subjects, paired),
    }
    on_head = tests[tests["region"] != ""]
    names = [
        name for name in pd.unique(on_head[["channel", "channel_2"]].to_numpy().ravel()) if name
    ]
    optional = ("repeats", "post_hoc", "networks", "quality", "noise_floor", "subject_pairs")
    tables: dict[str, Any] = {name: folder.table_if_any(name) for name in (*optional, "spectra")}
    return Comparison(
        groups=tuple(_groups(markers)),
        paired=paired,
        summary=facts["summary"],
        tests=tests,
        markers=markers,
        regions=folder.table("regions"),
        subjects=subjects,
        best=facts["best"],
        notes=tuple(folder.notes),
        subjects_wide=_wide_table(folder),
        ch_names=folder.record.get("analysed", {}).get("channels", names),
        positions=folder.positions,
        **tables,
    )


def _spectra(folder: Folder) -> dict[str, TrialSpectra]:
    if not (path := folder.path / "spectra.npz").exists():
        return {}
    with np.load(path) as arrays:
        return {
            name: TrialSpectra(
                values=arrays[name],
                conditions=arrays[f"{name}_conditions"].tolist(),
                frequencies=arrays[f"{name}_frequencies"],
                times=arrays[f"{name}_times"],
                pairs=[(a, b) for a, b in arrays[f"{name}_pairs"].tolist()],
            )
            for name in arrays
            if f"{name}_frequencies" in arrays
        }


def connectivity(folder: Folder) -> ConnectivityResult:
    with np.load(folder.path / "matrices.npz") as saved:
        arrays = dict(saved)
    stored_as = {name: name.removesuffix("s") + "s" for name in _OF_SEGMENTS}
    segments = {name: arrays[key].tolist() for name, key in stored_as.items() if key in arrays}
    of_pairs = [name for name, array in arrays.items() if array.ndim == 4]
    tests = {f"{name}_{key}" for name in of_pairs for key in _P_VALUES}
    matrices = {name: arrays[name] for name in of_pairs if name not in tests}
    for name in matrices:
        MEASURES.check(name)
    optional = ("phase", "contrast", "values", "quality", "comodulogram", "peripheral")
    tables: dict[str, Any] = {name: folder.table_if_any(name) for name in optional}
    for name in ("graphs", "channels", "noise_floor"):  # An empty table leaves no file.
        table = folder.table_if_any(name)
        tables[name] = pd.DataFrame() if table is None else table
    edges = zip(arrays["bands"].tolist(), arrays["band_edges"].tolist(), strict=True)
    return ConnectivityResult(
        ch_names=arrays["ch_names"].tolist(),
        bands=tuple(Band(name, *band_edges) for name, band_edges in edges),
        segments=pd.DataFrame(segments),
        matrices=matrices,
        power=arrays["power"],
        significance={
            name: {key: arrays[f"{name}_{key}"] for key in _P_VALUES}
            for name in matrices
            if f"{name}_p" in arrays
        },
        notes=tuple(folder.notes),
        events=arrays.get("events"),
        event_id=folder.result.get("event_id"),
        spectra=_spectra(folder),
        cautions={(name, band): text for name, band, text in folder.result.get("cautions", ())},
        positions=folder.positions,
        **tables,
    )
