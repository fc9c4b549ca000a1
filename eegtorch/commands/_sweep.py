"""sweep.csv, and what to know about the best score in it."""

import json
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from eegtorch._files import whole, write_json
from eegtorch._locks import locked
from eegtorch._provenance import described, write_run
from eegtorch._settings import Run
from eegtorch.commands._request import overrides_of_job
from eegtorch.commands._shared import Outcome

_JOBS, _SCORES = ".jobs", {"balanced_accuracy": "balanced accuracy", "r2": "R2"}
_SECONDS_TO_WAIT = 60
_AS_TYPED = {"saved_model": "model", "across_trials@trials": "trials"}


def _rows(folder: Path) -> list[dict[str, Any]]:
    rows = []
    for path in (folder / _JOBS).glob("[0-9]*.json"):
        with suppress(OSError, ValueError):
            rows.append(json.loads(path.read_bytes()))
    return sorted((r for r in rows if (folder / r["out"]).exists()), key=lambda row: row["job"])


def _write_table(folder: Path) -> None:
    import pandas as pd

    from eegtorch._csv import write_csv

    with locked(folder / _JOBS / "lock", _SECONDS_TO_WAIT), whole(folder / "sweep.csv") as part:
        table = pd.DataFrame(_rows(folder))
        last = [name for name in (*_SCORES, "exit_code", "out") if name in table]
        write_csv(table[[*table.columns.drop(last), *last]], part)


def record_job(outcome: Outcome) -> None:
    """Each job adds its own row, so that a sweep that is stopped has those that it finished."""
    state = HydraConfig.get()
    folder, subfolder = Path(state.sweep.dir), str(state.sweep.subdir)
    path = folder / _JOBS / f"{state.job.num}.json"
    if outcome.code and path.exists() and (folder / subfolder / "run.json").exists():
        return  # The folder still holds an earlier job's result.
    row: dict[str, Any] = {"job": int(state.job.num)}
    for key, value in described(overrides_of_job()).items():
        if key != "out":
            row[_AS_TYPED.get(key, key)] = (
                json.dumps(value) if isinstance(value, list | dict) else value
            )
    if outcome.score is not None:
        row[outcome.score_name] = outcome.score
    path.parent.mkdir(parents=True, exist_ok=True)
    write_json(row | {"exit_code": outcome.code, "out": subfolder}, path)
    _write_table(folder)


class SweepSummary(Callback):
    """conf/common.yaml names it, so that it runs where the sweep was started."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder, notes = Path(config.hydra.sweep.dir), []
        if not (rows := _rows(folder)):
            return
        _write_table(folder)
        for key, name in _SCORES.items():
            if len(scored := [row for row in rows if key in row]) > 1:
                best = max(scored, key=itemgetter(key))
                notes.append(
                    f"Job {best['job']} has the highest {name}, {best[key]:.3f}. The best of "
                    f"{len(scored)} scores is optimistic, as the subjects that gave it also chose "
                    "it; score those settings on other subjects before you report them."
                )
        has_scores = any(key in row for row in rows for key in _SCORES)
        if has_scores and "minimize" in str(config.hydra.sweeper.get("direction")):
            notes.append(
                "The sweeper sought the lowest score; set hydra.sweeper.direction=maximize."
            )
        overrides = list(config.hydra.overrides.task)
        command = ["eegtorch", config.hydra.job.config_name, "--multirun", *overrides]
        run = Run({}, {}, command=command, workflow="sweep", settings={"overrides": overrides})
        write_run(run, folder, notes=notes, inputs=[], jobs=[row["out"] for row in rows])
        print(*notes, f"Sweep: {folder / 'sweep.csv'}", sep="\n")
