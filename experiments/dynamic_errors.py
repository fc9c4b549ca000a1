"""The published errors of dynamic connectivity on phase-switching sines, over many noise seeds.

usage: python experiments/dynamic_errors.py [--seeds 20] [--out errors.csv]

An error is the sum over all samples of the squared difference from the true imCPCC: 1, 0, then 1.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eegtorch.data.simulators import switching_sines
from eegtorch.functional import hilbert, resolve_bands
from eegtorch.functional._dynamic.moving import sliding
from eegtorch.functional._dynamic.rici import rici
from eegtorch.functional._dynamic.sstd import sstd

SFREQ = 256
CARRIERS = (2, 6, 10, 15, 24, 40)
FIXED_WIDTHS = (4, 6, 8, 10, 13, 16, 20, 26, 32, 40, 50, 64, 80, 100, 128, 160, 200, 256, 350, 500)
# Not the default, for it takes knowing the carrier; it shows what the first window costs.
FROM_CARRIER = "RICI from one carrier period"
EFFECTIVE = "RICI with effective samples"
PUBLISHED = {
    "10-sample window": (35.09, 250.93),
    "500-sample window": (103.09, 176.74),
    "SSTD": (28.93, 116.35),
    "RICI": (25.95, math.nan),
}


class Scenario(NamedTuple):
    name: str
    min_window: int  # one period of the band's lowest frequency
    carrier: float
    options: Callable[[int], dict[str, Any]]  # the simulator's, for a seed
    bandwidth: float  # of the signal, which is that of its noise


def moved_changes(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 1])
    return {"changes": (rng.uniform(1, 5), rng.uniform(7, 11))}


def scenarios() -> Iterator[Scenario]:
    yield Scenario("published signal", SFREQ // 8, 10, lambda _: {}, SFREQ / 2)
    yield Scenario("moved change points", SFREQ // 8, 10, moved_changes, SFREQ / 2)
    bands = resolve_bands("cpcc", SFREQ)
    for carrier, band in zip(CARRIERS, bands, strict=True):
        # The study leaves open whether the noise fills the carrier's band or all of the EEG's.
        for name, noise_band in (("own-band", band[1:]), ("broad", (0.5, 45))):
            options = {"frequency": carrier, "noise_band": noise_band}
            yield Scenario(
                f"{carrier} Hz, {name} noise",
                round(SFREQ / band.fmin),
                carrier,
                lambda _, options=options: options,
                noise_band[1] - noise_band[0],
            )


def estimates(z: Tensor, scenario: Scenario) -> Iterator[tuple[str, str, Tensor]]:
    yield "RICI", "im_cpcc", rici(z, min_window=scenario.min_window)[0]
    yield FROM_CARRIER, "im_cpcc", rici(z, min_window=round(SFREQ / scenario.carrier))[0]
    spacing = SFREQ / scenario.bandwidth
    yield EFFECTIVE, "im_cpcc", rici(z, min_window=round(2 * spacing), spacing=spacing)[0]
    for measure in ("im_cpcc", "wpli"):
        yield "SSTD", measure, sstd(z, measure=measure)[0]
        for width in FIXED_WIDTHS:
            yield f"{width}-sample window", measure, sliding(z, window=width, measure=measure)


def errors(scenario: Scenario, seeds: int) -> pd.DataFrame:
    made = [switching_sines(seed=seed, **scenario.options(seed)) for seed in range(seeds)]
    z = hilbert(torch.from_numpy(np.stack([one.recording.data for one in made])))
    truth = torch.from_numpy(np.stack([one.truth["im_cpcc"] for one in made]))
    rows = [
        (scenario.name, method, measure, seed, error)
        for method, measure, value in estimates(z, scenario)
        for seed, error in enumerate((value[:, 0] - truth).square().sum(-1).tolist())
    ]
    return pd.DataFrame(rows, columns=["scenario", "method", "measure", "seed", "error"])


def summary(table: pd.DataFrame, measure: str) -> dict[str, str]:
    """One scenario's mean and SD by method. The best fixed width is chosen knowing the truth."""
    stats = table[table["measure"] == measure].groupby("method")["error"].agg(["mean", "std"])
    text = {name: f"{row['mean']:.2f} +- {row['std']:.2f}" for name, row in stats.iterrows()}
    best = stats.filter(like="window", axis=0)["mean"].idxmin()
    cells = {name: text[name] for name in (*PUBLISHED, FROM_CARRIER, EFFECTIVE) if name in text}
    return cells | {"best fixed width": f"{text[best]} at {best.split('-')[0]}"}


def verdict(table: pd.DataFrame, method: str) -> str:
    means = table[table["measure"] == "im_cpcc"].groupby("method")["error"].mean()
    ahead = [name for name in PUBLISHED if name != "RICI" and means[name] < means[method]]
    return "no: " + ", ".join(ahead) if ahead else "yes"


def print_table(title: str, rows: dict[str, dict[str, str]]) -> None:
    columns = list(next(iter(rows.values())))
    print(f"\n{title}\n\n| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells.get(column, '') for column in columns)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--out", type=Path, help="a CSV for every seed's errors")
    arguments = parser.parse_args()
    tables = {scenario.name: errors(scenario, arguments.seeds) for scenario in scenarios()}
    for column, (measure, label) in enumerate((("im_cpcc", "imCPCC"), ("wpli", "wPLI"))):
        rows = {name: summary(table, measure) for name, table in tables.items()}
        if measure == "im_cpcc":
            for name, table in tables.items():
                rows[name]["RICI below the other three"] = verdict(table, "RICI")
                rows[name]["with effective samples"] = verdict(table, EFFECTIVE)
        figures = {name: str(pair[column]).replace("nan", "") for name, pair in PUBLISHED.items()}
        rows["published figures"] = figures
        print_table(f"{label}: mean +- SD of the error over {arguments.seeds} seeds", rows)
    own = tables["published signal"].query("method == 'RICI'")["error"]
    target = PUBLISHED["RICI"][0]
    print(
        f"\nRICI on the published signal: {own.mean():.2f} (standard error {own.sem():.2f}); "
        f"the target of {target} is {'met' if own.mean() <= target else 'missed'}."
    )
    if arguments.out:
        pd.concat(tables.values()).to_csv(arguments.out, index=False)


if __name__ == "__main__":
    main()
