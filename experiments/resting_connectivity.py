"""How absCPCC follows PLV, and imCPCC wPLI, on resting EEG; and eyes open against eyes closed.

    python experiments/resting_connectivity.py --eegmmidb DIR --eegmat DIR --out runs/resting

Runs 1 (eyes open) and 2 (eyes closed) of every eegmmidb subject found are used, and eegmat's rest
recordings. With six eegmmidb subjects or more, the two states are also tested against each other.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from eegtorch import data
from eegtorch.workflows import compare, connectivity

MEASURES = ["abs_cpcc", "plv", "im_cpcc", "wpli"]
# Šverko et al. (2022), over the same six bands: lowest, highest and mean.
PUBLISHED = {("abs_cpcc", "plv"): (0.93, 0.99, 0.97), ("im_cpcc", "wpli"): (0.86, 0.96, 0.92)}
FEWEST_TO_TEST = 6


def correlations(name: str, entries: list[data.Entry], steps: data.Preprocessing) -> list[dict]:
    """Pearson's r across the pairs of each recording, then its mean over the recordings."""
    found = connectivity(entries, measure=MEASURES, bands="cpcc", preprocessing=steps, phase=False)
    a, b = np.triu_indices(len(found.ch_names), 1)
    rows = []
    for pair, (low, high, mean) in PUBLISHED.items():
        x, y = (found.matrices[measure][..., a, b] for measure in pair)
        r = np.array([np.corrcoef(x[k], y[k])[0, 1] for k in np.ndindex(x.shape[:2])])
        by_band = r.reshape(x.shape[:2]).mean(0)
        rows.append(
            {"measures": " with ".join(pair), "data": f"{name} ({len(entries)})"}
            | {"reference": steps.reference or "recorded", "skew removed": bool(steps.skew)}
            | {band.name: value for band, value in zip(found.bands, by_band, strict=True)}
            | {"mean": by_band.mean(), "published": f"{low}-{high}, mean {mean}"}
        )
    return rows


def eyes(states: dict[str, list[data.Entry]], steps: data.Preprocessing, out: Path) -> pd.DataFrame:
    """Mean connectivity and power, and the efficiency of the graphs under a shared threshold."""
    shared = {"measure": MEASURES, "bands": "cpcc", "preprocessing": steps, "overwrite": True}
    found = connectivity(states, out / "eyes", **shared)
    if len(states["open"]) >= FEWEST_TO_TEST:
        print(compare(states, out / "eyes_tested", **shared).summary)
    means = found.pairs.groupby(["measure", "band", "label"], observed=True)["value"].mean()
    graphs = found.contrast[found.contrast["graph"] == "thresholded"]
    efficiency = graphs.set_index(["measure", "band", "side"])["global_efficiency"]
    power = found.channels.groupby(["band", "label"])["power"].mean()
    rows = [
        {"measure": measure, "band": band.name}
        | {f"mean {state}": means[measure, band.name, state] for state in states}
        | {f"efficiency {state}": efficiency[measure, band.name, state] for state in states}
        | {f"µV² {state}": power[band.name, state] for state in states}
        for measure in MEASURES
        for band in found.bands
    ]
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--eegmmidb", type=Path, required=True)
    parser.add_argument("--eegmat", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    states = {
        state: [data.Entry(p, p.stem[:4]) for p in sorted(arguments.eegmmidb.rglob(f"S*{run}.edf"))]
        for state, run in (("open", "R01"), ("closed", "R02"))
    }
    if not all(states.values()):
        parser.error(f"{arguments.eegmmidb} lacks runs 1 and 2, such as S001R01.edf")
    sets = {f"eegmmidb, eyes {state}": entries for state, entries in states.items()}
    if arguments.eegmat:
        sets["eegmat, rest"] = [
            e for e in data.eegmat(arguments.eegmat).entries if e.label == "rest"
        ]
    known = data.eegmmidb(arguments.eegmmidb, task="executed").skew
    rows = [
        row
        for name, entries in sets.items()
        for reference in (None, "average")
        for skew in ((False, known) if name.startswith("eegmmidb") else (False,))
        for row in correlations(name, entries, data.Preprocessing(reference=reference, skew=skew))
    ]
    tables = {
        "correlations": pd.DataFrame(rows).sort_values("measures", kind="stable"),
        "eyes": eyes(states, data.Preprocessing(reference="average", skew=known), arguments.out),
    }
    for name, table in tables.items():
        table.to_csv(arguments.out / f"{name}.csv", index=False)
        print(table.to_string(index=False, float_format="{:.3f}".format), end="\n\n")


if __name__ == "__main__":
    main()
