"""Open a finished output folder."""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._provenance import records_in
from eegtorch.report import Evidence, Metrics, TimeCourses
from eegtorch.workflows._reopening import analyses
from eegtorch.workflows._reopening.folder import Folder

# A file that only this workflow's finished result has, or has beside those further up.
_SIGNS = {
    "compare": "markers.csv",
    "connectivity": "matrices.npz",
    "dynamic_connectivity": "pairs.csv",
    "train": "metrics.json",
    "explain": "explained.csv",
    "predict": "summary.json",
    "export": "export.json",
    "stream": "stream.jsonl",
    "simulate": "truth.json",
    "clean": "cleaned",
}
_PROGRAMS = (".pt2", ".onnx", ".aoti")


def _metrics(folder: Folder) -> Metrics:
    scores, predictions = folder.json("metrics.json"), None
    name = "predictions" if folder.workflow == "evaluate" else "cv_predictions"
    if "curve" not in scores and (folder.path / f"{name}.csv").exists():
        predictions = folder.table(name, ["label", "prediction"] if scores.get("target") else [])
    return Metrics(scores, predictions)


def _evidence(folder: Folder) -> Evidence:
    numbers = ["prediction"] if folder.result.get("target") else []
    return Evidence(
        explained=folder.table("explained", numbers),
        table=folder.table("evidence"),
        features=folder.table("features"),
        signal=folder.table_if_any("signal"),
        windows=folder.table_if_any("windows"),
        notes=folder.notes,
    )


def _predictions(folder: Folder) -> pd.DataFrame:
    columns = pd.read_csv(folder.path / "predictions.csv", nrows=0).columns
    has_classes = any(name.startswith("p_") for name in columns)
    return folder.table("predictions", [] if has_classes else ["prediction"])


def _exported(folder: Folder) -> list[Path]:
    programs = sorted(path for path in folder.path.iterdir() if path.suffix in _PROGRAMS)
    return [*programs, folder.path / "export.json"]


def _end_of_stream(folder: Folder) -> dict[str, Any]:
    lines = (folder.path / "stream.jsonl").read_bytes().splitlines()
    if not lines or (last := json.loads(lines[-1])).get("event") != "end":
        raise InputError(
            f"The stream in {folder.path} has not ended; stream.jsonl has its records."
        )
    return last


_OPENERS: dict[str, Callable[[Folder], Any]] = {
    "compare": analyses.comparison,
    "connectivity": analyses.connectivity,
    "dynamic_connectivity": lambda folder: TimeCourses(folder.path / "report.html"),
    **dict.fromkeys(("train", "evaluate", "finetune"), _metrics),
    "explain": _evidence,
    "predict": _predictions,
    "export": _exported,
    "stream": _end_of_stream,
    **dict.fromkeys(("clean", "simulate"), lambda folder: folder.path / "manifest.csv"),
}


def _workflows_in(path: Path) -> dict[str, dict[str, Any]]:
    """With their records, the latest first. Earlier releases left none, and show by their files."""
    records = dict(reversed(records_in(path).items()))
    workflows = {name: record for name, record in records.items() if name in _OPENERS}
    signs = [name for name, file in _SIGNS.items() if (path / file).exists()]
    if "connectivity" in signs or not (path / "report.html").exists():
        signs = [name for name in signs if name != "dynamic_connectivity"]
    if "train" in signs and {"train", "evaluate", "finetune"} & set(workflows):
        signs.remove("train")
    elif "train" in signs and b'"curve"' in (path / "metrics.json").read_bytes():
        signs[signs.index("train")] = "finetune"
    return workflows | {name: {} for name in signs if name not in workflows}


def load_result(folder: str | Path, workflow: str | None = None) -> Any:
    """Open a finished output folder, as the object that its workflow returns.

    Nothing is computed again, and the recordings are not needed. A folder of an earlier release
    gives what its files hold; a table that it lacks is None.

    Parameters
    ----------
    folder : str or Path
        The ``out`` of a run.
    workflow : str, optional
        Where several have written to the folder, the function's name, such as ``"train"``. By
        default it is the latest.

    Returns
    -------
    Comparison, ConnectivityResult, TimeCourses, Metrics or Evidence
        For :func:`compare`, :func:`connectivity`, :func:`dynamic_connectivity`, the three that
        score a model, and :func:`explain`. Each has a method ``plot``. :func:`predict` gives the
        table of predictions, :func:`clean` and :func:`simulate` the manifest's path, :func:`export`
        its files and :func:`stream` its last record.

    Examples
    --------
    >>> from eegtorch.data.simulators import band_noise
    >>> from eegtorch.workflows import connectivity, load_result
    >>> recording = band_noise(channels=3, seconds=8).recording
    >>> _ = connectivity(recording, "out", bands=["alpha"], phase=False)
    >>> result = load_result("out")
    >>> result.matrices["wpli"].shape, len(result.plot("head", top=2).collections[0].get_array())
    ((1, 1, 3, 3), 2)
    """
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise InputError(f"{path} is not a folder; give the out= of a run.")
    if (path / ".replaced").exists():
        raise InputError(
            f"A run is replacing the result in {path}, or was killed at it; repeat it."
        )
    if not (workflows := _workflows_in(path)):
        hint = "give the out= of a run"
        if (path / "sweep.csv").exists():
            hint = f"it is a sweep, whose jobs are in {path / '0'} and so on"
        elif (path / "model.json").exists():
            hint = "it is a model, which eegtorch.load opens"
        elif (path / "checkpoints").exists():
            hint = "its run was stopped, and resume=true goes on with it"
        raise InputError(f"{path} holds no finished result; {hint}.")
    workflow = workflow or next(iter(workflows))
    check_choice(f"workflow in {path}", workflow, workflows)
    try:
        return _OPENERS[workflow](Folder(path, workflow, workflows[workflow]))
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"The result in {path} lacks {Path(error.filename).name}.") from None
    except (ValueError, LookupError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"A file of the result in {path} is damaged or was changed: {error!r}."
        ) from error
