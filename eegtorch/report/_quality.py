"""The account of signal quality in the report of an analysis."""

from collections.abc import Sequence
from pathlib import Path
from string import ascii_lowercase

import pandas as pd

from eegtorch._wording import counted
from eegtorch.functional import MEASURES
from eegtorch.report._page import Page
from eegtorch.report._panels import readable

_CHANNELS = {
    "flat": "flat channels",
    "marked_bad": "channels marked bad",
    "dropouts": "channels flat at times",
    "noisy": "noisy channels",
    "bridged": "bridged electrodes",
}
_SKEW = "sampling delays between channels (skew)"
_MOST_RECORDINGS = 12


def _findings(quality: pd.DataFrame) -> dict[str, str]:
    def share(is_affected: pd.Series) -> str:
        return f" in {is_affected.sum()} of {len(quality)} recordings" if len(quality) > 1 else ""

    lines = {}
    for column, title in _CHANNELS.items():
        is_affected = quality[column] != ""
        names = quality[column].iloc[0] if len(quality) == 1 else share(is_affected).strip()
        lines[title] = names if is_affected.any() else "none"
    lines["mains"] = lines[_SKEW] = "none found"
    if (is_affected := quality["mains_hz"].notna()).any():
        hz = " and ".join(f"{value:g}" for value in quality["mains_hz"][is_affected].unique())
        height = f"up to {quality['mains_db'].max():.0f} dB above its neighbours"
        lines["mains"] = f"{hz} Hz, {height}{share(is_affected)}"
    if (is_affected := quality["skew_ms"].notna()).any():
        fate = "removed" if quality["skew_removed"].all() else "not removed"
        lines[_SKEW] = f"about {quality['skew_ms'].median():.2g} ms{share(is_affected)}; {fate}"
    lines["signal lost"] = f"{quality['lost'].mean():.1%}"
    if len(quality) > 1:
        lines["signal lost"] += f", at most {quality['lost'].max():.1%} of a recording"
    return lines


def _add_recordings(page: Page, quality: pd.DataFrame) -> None:
    flawed = quality[(quality[list(_CHANNELS)] != "").any(axis=1)]
    if len(quality) > 1 and len(flawed):
        shown = flawed.head(_MOST_RECORDINGS)
        shown = shown.assign(file=[Path(name).name for name in shown["file"]])
        caption = f"Bad channels, in {counted(len(flawed), 'recording')}."
        if len(flawed) > len(shown):
            caption += " quality.csv has them all."
        page.table(readable(shown[["file", *_CHANNELS]]), caption)


def add_excluded(page: Page, quality: pd.DataFrame) -> None:
    if len(excluded := quality[quality["excluded"] != ""]):
        shown = excluded.head(_MOST_RECORDINGS)
        names = [Path(name).name for name in shown["file"]]
        caption = f"Excluded: {len(excluded)} of {counted(len(quality), 'recording')}."
        if len(excluded) > len(shown):
            caption += " quality.csv has them all."
        columns = {"file": names, "subject": shown["subject"], "reason": shown["excluded"]}
        page.table(pd.DataFrame(columns), caption)


def _add_floors(page: Page, floors: pd.DataFrame, groups: Sequence[str]) -> None:
    keys = ["measure", "segment"]
    if "mean_a" in floors:
        sides = zip(groups, ascii_lowercase, strict=False)
        each = [
            floors.assign(group=g, mean=floors[f"mean_{c}"], q95=floors[f"q95_{c}"])
            for g, c in sides
        ]
        floors = pd.concat(each).dropna(subset="mean").sort_index(kind="stable", ignore_index=True)
        keys = [*keys, "group"]
    seconds = floors.groupby(["measure", "band"])["seconds"].transform
    shown = floors[(floors["seconds"] == seconds("min")) | (floors["seconds"] == seconds("max"))]
    cells = shown.assign(
        measure=[MEASURES[name].label for name in shown["measure"]],
        segment=[f"{seconds:.3g} s" for seconds in shown["seconds"]],
        cell=[f"{mean:.2g} ({top:.2g})" for mean, top in shown[["mean", "q95"]].to_numpy()],
    )
    wide = cells.pivot_table("cell", keys, "band", "first", sort=False)
    page.table(
        wide.reset_index().fillna(""),
        "Noise floor: the mean that these channels give in one segment once they are made "
        "unrelated, and in brackets what 5% of them exceed. Averaging over segments does not "
        "lower the mean.",
    )


def add_quality(
    page: Page,
    quality: pd.DataFrame | None,
    floors: pd.DataFrame | None,
    groups: Sequence[str] = (),
) -> None:
    assert quality is not None and floors is not None
    page.heading("Signal quality")
    used = quality[quality["excluded"] == ""]
    page.table(pd.DataFrame(_findings(used).items(), columns=["before preprocessing", "found"]))
    _add_recordings(page, used)
    add_excluded(page, quality)
    if len(floors):
        _add_floors(page, floors.reset_index(drop=True), groups)
