"""From the evidence of single features to its sums by band, connection, channel and time."""

import numpy as np
import pandas as pd

from eegtorch.models import NAME_COLUMNS

_STRETCHES = 16
_COLUMNS = ["by", "name", "space", "channel_a", "channel_b", "fmin", "fmax", "start", "stop"]


def merged(table: pd.DataFrame, seconds: float) -> pd.DataFrame:
    """A row for each name. Single samples and other short steps join in longer stretches."""
    length = seconds / _STRETCHES
    is_short = table["stop"] - table["start"] < 0.99 * length
    middles = (table["start"] + table["stop"]) / 2
    stretch = (middles // length).clip(upper=_STRETCHES - 1)
    table = table.assign(
        start=table["start"].mask(is_short, (stretch * length).round(6)),
        stop=table["stop"].mask(is_short, ((stretch + 1) * length).round(6)),
    )
    names = table.groupby(list(NAME_COLUMNS), sort=False, dropna=False)
    return names["evidence"].sum().reset_index()


def _sum_by(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
    return table.groupby(list(columns), sort=False)["evidence"].sum().reset_index()


def _by_band(table: pd.DataFrame) -> pd.DataFrame:
    bands = table[table["band"] != ""].groupby("band", sort=False)
    sums = bands.agg(fmin=("fmin", "min"), fmax=("fmax", "max"), evidence=("evidence", "sum"))
    return sums.rename_axis("name").reset_index().sort_values(["fmin", "fmax"])


def _largest_first(sums: pd.DataFrame) -> pd.DataFrame:
    return sums.sort_values("evidence", key=np.abs, ascending=False, kind="stable")


def _by_connection(table: pd.DataFrame) -> pd.DataFrame:
    pairs = table[table["channel_b"] != ""]
    sums = _sum_by(pairs, "space", "channel_a", "channel_b", "directed")
    names = [
        f"{row.channel_a} > {row.channel_b}" if row.directed else f"{row.channel_a}-{row.channel_b}"
        for row in sums.itertuples()
    ]
    return _largest_first(sums.assign(name=names))


def _by_channel(table: pd.DataFrame) -> pd.DataFrame:
    """Each end of a connection gets half."""
    placed = table[table["channel_a"] != ""]
    is_pair = placed["channel_b"] != ""
    first = placed.assign(evidence=placed["evidence"].mask(is_pair, placed["evidence"] / 2))
    second = first[is_pair].assign(channel_a=first["channel_b"][is_pair])
    sums = _sum_by(pd.concat([first, second]), "space", "channel_a")
    return _largest_first(sums.assign(name=sums["channel_a"]))


def _by_time(table: pd.DataFrame) -> pd.DataFrame:
    sums = _sum_by(table.dropna(subset="start"), "start", "stop")
    sums = sums.assign(length=(sums["stop"] - sums["start"]).round(4)).sort_values(
        ["length", "start"]
    )
    return sums.assign(name=[f"{row.start:.3g} to {row.stop:.3g} s" for row in sums.itertuples()])


def sums_of(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of each ``by`` add up to all the evidence, as a last one holds what it leaves."""
    divisions = (
        ("band", _by_band, table["band"] == "", "no single band"),
        ("connection", _by_connection, table["channel_b"] == "", "no connection"),
        ("channel", _by_channel, table["channel_a"] == "", "whole head"),
        ("time", _by_time, table["start"].isna(), "whole window"),
    )
    rows = []
    for by, summed, is_left, name_of_rest in divisions:
        rows += summed(table).assign(by=by).to_dict("records")
        if is_left.any():
            rest = table["evidence"][is_left].sum()
            rows.append({"by": by, "name": name_of_rest, "evidence": rest})
    sums = pd.DataFrame(rows, columns=[*_COLUMNS, "evidence"])
    texts = ["space", "channel_a", "channel_b"]
    return sums.astype(dict.fromkeys(texts, object)).fillna(dict.fromkeys(texts, ""))
