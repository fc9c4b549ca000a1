"""Write a simulation as EDF files, with a manifest and the ground truth."""

import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._checks import check_choice
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._files import write_json
from eegtorch._settings import tracked
from eegtorch.data import TASKS, Entry, simulated_with_truth, simulators
from eegtorch.workflows._shared.output import Output

_SIGNALS: dict[str, Callable[..., simulators.Simulation]] = {
    "kuramoto": simulators.kuramoto,
    "switching_sines": simulators.switching_sines,
    "band_noise": simulators.band_noise,
    "autoregressive": simulators.autoregressive,
}
_MANIFEST, _TRUTH = "manifest.csv", "truth.json"


def _settings(simulator: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option of the simulator, so that the truth says how to make the files again."""
    check_choice("simulator", simulator, [*TASKS, *_SIGNALS])
    parameters = inspect.signature(_SIGNALS.get(simulator, simulated_with_truth)).parameters
    defaults = {key: p.default for key, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    for key in given:
        check_choice(f"option of the simulator {simulator}", key, defaults)
    return defaults | dict(given)


def _run(simulator: str, settings: Mapping[str, Any]) -> list[tuple[Entry, Mapping[str, Any]]]:
    if simulator in TASKS:
        corpus, truth = simulated_with_truth(simulator, **settings)
        return list(zip(corpus.entries, truth, strict=True))
    made = _SIGNALS[simulator](**settings)
    return [(Entry(made.recording, "sim01", simulator), made.truth)]


def _write_edf(entry: Entry, path: Path) -> None:
    import edfio

    recording = entry.read()
    if recording.sfreq % 1 or recording.duration % 1:
        raise InputError("The EDF files hold whole seconds; give whole seconds and a whole sfreq.")
    signals = [
        edfio.EdfSignal(1e6 * row, recording.sfreq, label=name, physical_dimension="uV")
        for name, row in zip(recording.ch_names, recording.data, strict=True)
    ]
    edfio.Edf(
        signals,
        patient=edfio.Patient(code=entry.subject),
        recording=edfio.Recording(equipment_code="eegtorch", additional=["simulated"]),
        annotations=[edfio.EdfAnnotation(*event) for event in recording.events],
    ).write(path)


def _manifest_rows(entry: Entry, file: str) -> Iterator[dict[str, Any]]:
    """One row, or one for each trial where the labels belong to cues."""
    row = {"path": file, "subject": entry.subject, "label": entry.label}
    if not entry.cue_labels:
        yield row | {"condition": entry.condition}
        return
    for onset, duration, cue in entry.read().events:
        yield row | {"label": entry.cue_labels[cue], "start": onset, "stop": onset + duration}


def _earlier_files(out: Path) -> list[str]:
    """The recordings of an earlier simulation, which must not linger beside a smaller one."""
    try:
        listed = set(json.loads((out / _TRUTH).read_text(encoding="utf-8"))["recordings"])
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [path.name for path in out.glob("*.edf") if path.name in listed]


@tracked
def simulate(
    out: str | Path, simulator: str = "pd_et", *, overwrite: bool = False, **options: Any
) -> Path:
    """Write a simulation as EDF files, with a manifest and the ground truth.

    Parameters
    ----------
    out : str or Path
        The folder for the EDF files, ``manifest.csv`` and ``truth.json``, which holds the settings
        and what was planted in each file.
    simulator : str
        A task of :func:`eegtorch.data.simulated` (``"pd_et"`` or ``"cohort"``, ``"stress"``,
        ``"motor_imagery"``) or a function of :mod:`eegtorch.data.simulators` (``"kuramoto"``,
        ``"switching_sines"``, ``"band_noise"``, ``"autoregressive"``).
    overwrite : bool
        Replace an earlier simulation in ``out``, and remove its recordings.
    **options
        The simulator's keywords, such as ``seed``. ``seconds`` and ``sfreq`` must be whole numbers.

    Returns
    -------
    Path
        That of the manifest, which the other workflows take as input.

    Examples
    --------
    >>> from eegtorch.workflows import simulate
    >>> manifest = simulate("made", "stress", subjects=1, seconds=2)
    >>> sorted(path.name for path in manifest.parent.iterdir())
    ['manifest.csv', 'run.json', 'sim01_arithmetic.edf', 'sim01_rest.edf', 'truth.json']
    """
    output, settings = Output(out, [_MANIFEST, _TRUTH], overwrite), _settings(simulator, options)
    out = output.folder
    made = {f"{entry.name}.edf": (entry, truth) for entry, truth in _run(simulator, settings)}
    if overwrite or not (out / _TRUTH).exists():
        output.products = [*output.products, *made, *_earlier_files(out)]
    with output.guard().staged() as staging:
        rows, truths = list[dict[str, Any]](), {}
        for file, (entry, truth) in made.items():
            _write_edf(entry, staging / file)
            rows += _manifest_rows(entry, file)
            about = {"subject": entry.subject, "label": entry.label, "condition": entry.condition}
            truths[file] = {key: value for key, value in about.items() if value is not None}
            facts = {"ch_names": entry.read().ch_names, **truth}
            truths[file] |= {key: np.asarray(value).tolist() for key, value in facts.items()}
        manifest = pd.DataFrame(rows).dropna(axis=1, how="all").assign(simulated="true")
        write_csv(manifest, staging / _MANIFEST)
        summary = {"simulator": simulator, "settings": settings, "recordings": truths}
        write_json(summary, staging / _TRUTH)
        output.record(staging, [], settings)
    return out / _MANIFEST
