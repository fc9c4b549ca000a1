"""Repeat the motor study's grid as Hydra multiruns: CPCC and Granger by band and span, and
zero-phase against causal filtering. It uses the published network on held-out subjects.

    python experiments/published_grid.py --eegmmidb DIR --out runs/grid

Further arguments are passed to eegtorch train, such as cv.protocol=random_windows.
"""

import argparse
import json
from pathlib import Path

import pandas as pd

from eegtorch.commands._main import main as eegtorch

SPANS = ((0, 1), (0, 2), (2, 4), (0, 4))
GRID = [
    "model.measure=abs_cpcc,granger",
    "model.bands=delta,theta,alpha,beta,gamma",
    "windows=" + ",".join(f"{{offset:{start},duration:{stop - start}}}" for start, stop in SPANS),
]
# The recording's filter sets the band, so the model's own passes everything.
FILTERS = ["preprocess.fmin=13", "preprocess.fmax=30", "model.bands=0-80"]
FILTERS += ["+model.measure_options.ends=periodic", "preprocess.causal=false,true"]


def sweep(common: list[str], overrides: list[str], out: Path) -> pd.DataFrame:
    if eegtorch(
        ["train", "--multirun", *common, "preprocess.skew=false", *overrides, f"out={out}"]
    ):
        raise SystemExit(1)
    rows = []
    for path in out.glob("*/metrics.json"):
        metrics = json.loads(path.read_text())
        model, cut = metrics["settings"]["model"], metrics["settings"]["windowing"]
        rows.append(
            {
                "measure": model["measure"],
                "band": model["bands"],
                "span": f"{cut['offset']:g}-{cut['offset'] + cut['duration']:g} s",
                "causal": metrics["settings"]["preprocessing"]["causal"],
                "score": round(metrics["balanced_accuracy"], 3),
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--eegmmidb", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/grid"))
    options, more = parser.parse_known_args()
    common = ["data=eegmmidb", f"data.root={options.eegmmidb}", "data.task=executed"]
    common += ["model=published", "calibrate=false", "fit.mirror=false", "resume=true", *more]
    grid = sweep(common, GRID, options.out / "grid")
    filters = sweep(common, FILTERS, options.out / "filters")
    print(grid.pivot(index=["measure", "band"], columns="span", values="score").to_string())
    print(filters[["causal", "score"]].to_string(index=False))


if __name__ == "__main__":
    main()
