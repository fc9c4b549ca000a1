"""Explain a trained model's predictions."""

import copy
import logging
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch._checks import check_number, check_switch
from eegtorch._csv import write_csv
from eegtorch._errors import InputError
from eegtorch._settings import tracked, unused
from eegtorch._wording import LOG
from eegtorch.data import Corpus, Reading
from eegtorch.models import TrainedModel, load
from eegtorch.report import Evidence, write_evidence_report
from eegtorch.workflows._explanation.explainer import Explainer
from eegtorch.workflows._explanation.subjects import Recordings, chosen_entries, units
from eegtorch.workflows._shared.inputs import Group, fingerprints
from eegtorch.workflows._shared.model_input import ModelInput
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.quality import quality_row, what_was_analysed
from eegtorch.workflows._shared.training_data import Familiarity

# The result's tables, by their files.
_TABLES = {
    "explained.csv": "explained",
    "evidence.csv": "table",
    "features.csv": "features",
    "signal.csv": "signal",
    "windows.csv": "windows",
}


@tracked
def explain(
    model: str | Path | TrainedModel,
    source: Any,
    out: str | Path | None = None,
    *,
    subject: str | None = None,
    recording: str | Path | None = None,
    onset: float | None = None,
    baseline: Any = None,
    signal: bool = True,
    calibrate: bool = True,
    calibrate_on: Any = None,
    step: float | None = None,
    fill_missing: bool | None = None,
    skew: Any = None,
    reading: Group[Reading] = None,
    overwrite: bool = False,
) -> Evidence:
    """Give the evidence behind predictions by band, connection, channel and time.

    The output that is explained is the predicted class's logit less the mean of the others', or the
    predicted number. Its change from a baseline is divided by integrated gradients, once among the
    model's features and once over the signal at the electrodes.

    There is an explanation for each subject or recording, whichever the model's label belongs to.
    For trials, there is one for each subject and predicted class; for a number by trial, one for a
    subject's higher and one for their lower predictions. ``onset`` gives one for a single window.

    Parameters
    ----------
    model, source
        As in :func:`predict`.
    out : str or Path, optional
        The folder for the result's tables, ``report.html`` and ``run.json``. Without it, nothing is
        written.
    subject : str, optional
        Explain only this subject.
    recording : str or Path, optional
        Explain only the recordings with this path or file name. The subject's others still serve
        for the calibration and the baseline.
    onset : float, optional
        Explain only the window that starts nearest to this time in seconds, in each recording.
    baseline : optional
        Recordings to compare with, given like ``source``. By default they are ``calibrate_on``, or
        the subject's own windows if those hold all classes. Otherwise the baseline is the mean
        features of the training set, or for your own network white noise.
    signal : bool
        Also give the view of the signal, which takes most of the time.
    calibrate, calibrate_on, step, fill_missing, skew, reading
        As in :func:`predict`.
    overwrite : bool
        As in :func:`train`.

    Returns
    -------
    Evidence
        The tables, and notes on what this model cannot give.

    Notes
    -----
    The evidence says what the model used, which may be an artefact, or a channel that only cancels
    noise in others. It is no test of a difference in the EEG.

    Examples
    --------
    >>> from eegtorch.data import simulated
    >>> from eegtorch.workflows import explain, train
    >>> known, new = (simulated("stress", subjects=1, seconds=8, seed=k) for k in (0, 1))
    >>> small = {"model": {"name": "band_power", "bands": ["alpha"]}, "calibrate": False}
    >>> _ = train(known, "run", preprocess={"channels": ["O1", "O2"]}, cv={"folds": 0}, **small)
    >>> evidence = explain("run/model", new)
    >>> channels = evidence.table.query("explanation == 1 and by == 'channel'")
    >>> sorted(channels["name"])
    ['O1', 'O2']
    >>> bool(abs(channels["evidence"].sum() - evidence.explained["change"][0]) < 1e-4)
    True
    """
    check_switch("calibrate", calibrate)
    check_switch("signal", signal)
    if onset is not None:
        check_number("onset", onset)
    if isinstance(baseline, str | Path) and not Path(baseline).expanduser().exists():
        raise InputError(f"There is no file or folder {baseline}; baseline= takes recordings.")
    trained = copy.deepcopy(model) if isinstance(model, TrainedModel) else load(model)
    trained = trained.cpu().float().eval().requires_grad_(False)
    model_input = ModelInput(
        trained, reading=reading, step=step, fill_missing=fill_missing, skew=skew
    )
    entries = model_input.entries(source)
    chosen = chosen_entries(entries, subject, recording)
    output = None if out is None else Output(out, [*_TABLES, "report.html"], overwrite).guard()
    if output is None:
        unused("nothing is written without out", "overwrite")

    fixed = model_input.fixed_calibration(trained, calibrate_on, calibrate)
    references = () if calibrate_on is None else model_input.entries(calibrate_on)
    compared = references if baseline is None else model_input.entries(baseline)
    explainer = Explainer(
        trained,
        Familiarity(trained, model_input.pipeline.preprocessing),
        Recordings(compared, model_input) if compared else None,
        single_windows=onset is not None,
        signal=signal,
    )
    for unit in units(
        trained, model_input, entries, chosen, onset, calibrate=calibrate, fixed=fixed
    ):
        explainer.add(unit)
    evidence = explainer.result()

    if output is not None:
        with output.staged() as staging:
            for file, name in _TABLES.items():
                if (table := getattr(evidence, name)) is not None:
                    write_csv(table, staging / file)
            write_evidence_report(
                staging / "report.html", evidence, trained.spec.architecture, trained.target
            )
            inputs = fingerprints([*entries, *references, *compared], source, model)
            used = tuple(entries[place] for place in chosen)
            quality = pd.DataFrame([quality_row(entry, 0.0) for entry in used])
            analysed = what_was_analysed(Corpus(used), quality, evidence.notes)
            facts = {
                "model": trained.spec.architecture,
                "target": trained.target,
                "baselines": evidence.explained["baseline"].unique().tolist(),
            }
            output.record(staging, inputs, model_input.resolved, analysed=analysed, result=facts)
    if not LOG.isEnabledFor(logging.INFO):  # A command prints the notes itself.
        for note in evidence.notes:
            LOG.warning("%s", note)
    return evidence
