"""The files of a connectivity analysis."""

from pathlib import Path
from typing import Any

import numpy as np

from eegtorch._csv import write_csv
from eegtorch.report import ConnectivityResult

TABLES: tuple[str, ...] = (
    *("graphs", "channels", "phase", "contrast", "values"),
    *("quality", "noise_floor", "comodulogram", "peripheral"),
)


def write_tables(result: ConnectivityResult, folder: Path) -> None:
    arrays: dict[str, Any] = {
        "ch_names": result.ch_names,
        "bands": [band.name for band in result.bands],
        "band_edges": [band[1:] for band in result.bands],
        "power": result.power,
        "events": result.events,
        **{
            f"{column}".removesuffix("s") + "s": values.tolist()
            for column, values in result.segments.items()
        },
        **result.matrices,
        **{f"{m}_{key}": p for m, ps in result.significance.items() for key, p in ps.items()},
    }
    np.savez(folder / "matrices.npz", **arrays)
    if result.spectra:
        parts: dict[str, Any] = {
            name if key == "values" else f"{name}_{key}": np.array(part)
            for name, spectra in result.spectra.items()
            for key, part in spectra._asdict().items()
        }
        np.savez(folder / "spectra.npz", **parts)
    for k, block in enumerate(result._pair_blocks()):
        with (folder / "pairs.csv").open("a", encoding="utf-8", newline="") as file:
            write_csv(block, file, header=k == 0)
    for name in TABLES:
        if (table := getattr(result, name)) is not None and len(table):
            write_csv(table, folder / f"{name}.csv")
