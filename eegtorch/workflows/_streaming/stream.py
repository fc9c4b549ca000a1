"""Apply a model, or a connectivity measure, to EEG as it arrives."""

import copy
import importlib.util
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from eegtorch._checks import check_count, check_number, check_switch, positive
from eegtorch._errors import InputError, how_to_install
from eegtorch._resources import usable_device
from eegtorch._settings import tracked, unused
from eegtorch._wording import LOG
from eegtorch.data import MAX_SECONDS, SUFFIXES, Entry, Pipeline, Preprocessing, Reading, Windowing
from eegtorch.functional import KINDS, Bands, find_measure
from eegtorch.models import MAX_CALIBRATION_WINDOWS, MIN_CALIBRATION_WINDOWS, TrainedModel, load
from eegtorch.workflows._shared.inputs import Group, as_group, corpus_of, fingerprints
from eegtorch.workflows._shared.model_input import ModelInput, obstacle_for
from eegtorch.workflows._shared.output import Output
from eegtorch.workflows._shared.regions import LEAKAGE, misled_by_leakage, with_components
from eegtorch.workflows._shared.training_data import trained_cue_events
from eegtorch.workflows._streaming.cues import CueMatcher
from eegtorch.workflows._streaming.iterable import IterableSource, holds_chunks
from eegtorch.workflows._streaming.loop import Loop
from eegtorch.workflows._streaming.lsl import LslSource
from eegtorch.workflows._streaming.outputs import Outputs
from eegtorch.workflows._streaming.replay import replay
from eegtorch.workflows._streaming.scorers import (
    ConnectivityScorer,
    ModelScorer,
    Record,
    RunningCalibration,
    Scorer,
)
from eegtorch.workflows._streaming.windows import LiveWindows

_LOG_FILE = "stream.jsonl"
_FEEDBACK_WINDOW, _FEEDBACK_STEP = 4.0, 0.25

MakeScorer = Callable[[LiveWindows], Scorer]


def _entry_to_replay(source: Any, reading: Reading) -> Entry | None:
    """None for an LSL stream, which may also go by its bare name."""
    if isinstance(source, str):
        if source == "lsl" or source.startswith("lsl:"):
            return None
        if not (path := Path(source).expanduser()).exists():
            if "/" in source or path.suffix.lower() in SUFFIXES:
                raise InputError(f"There is no file {source}; for LSL, write source=lsl:NAME.")
            return None
    entry, *others = corpus_of(source, reading, labelled=False).entries
    if others:
        raise InputError(f"A stream replays one recording, but source= holds {len(others) + 1}.")
    return entry


def _on(device: torch.device, model: TrainedModel) -> TrainedModel:
    """The caller's model stays where it is."""
    return model if next(model.buffers()).device == device else copy.deepcopy(model).to(device)


def _refuse(settings: dict[str, Any], reason: str) -> None:
    if given := [key for key, value in settings.items() if value is not None]:
        raise InputError(f"{given[0]}= has no effect {reason}; leave it out.")


def _warn_unless_causal(steps: Preprocessing, windows: LiveWindows) -> None:
    if steps.causal:
        return
    if steps.fmin or steps.fmax or steps.notch:
        LOG.warning(
            "The model was trained with zero-phase filtering over whole recordings, which cannot "
            "run live: its predictions differ from those offline. Train with preprocess=causal."
        )
    elif windows.delay:
        LOG.warning(
            "Live resampling delays the signal by %.0f ms, unlike the zero-phase resampling "
            "offline, so predictions differ a little. Train with preprocess=causal.",
            1e3 * windows.delay,
        )


def _model_scoring(
    model: TrainedModel,
    model_input: ModelInput,
    calibrate: bool,
    calibrate_on: Any,
    class_shares: Mapping[str, float] | None,
    keep: int,
    patient: bool,
) -> MakeScorer:
    check_switch("calibrate", calibrate)
    check_count("calibration_windows", keep, MIN_CALIBRATION_WINDOWS)
    if keep > MAX_CALIBRATION_WINDOWS:
        raise InputError(f"calibration_windows must be at most {MAX_CALIBRATION_WINDOWS}.")
    fixed = model_input.fixed_calibration(model, calibrate_on, calibrate, class_shares)
    running, leaning = None, model_input.leaning(model, fixed)
    if calibrate and fixed is None and model.calibrated is not None:
        if obstacle := obstacle_for(model, keep, 1, 1, class_shares):
            LOG.warning("The stream is not calibrated: %s. See calibrate_on=.", obstacle)
            unused("the stream is not calibrated", "calibration_windows")
        else:
            running = RunningCalibration(model, keep, class_shares, patient=patient)

    def make(windows: LiveWindows) -> Scorer:
        _warn_unless_causal(model_input.pipeline.preprocessing, windows)
        return ModelScorer(model, fixed, running, leaning)

    return make


def _connectivity_scoring(measure: str, bands: Bands, pairs: Any) -> MakeScorer:
    if (definition := find_measure(measure, kinds=KINDS)).is_complex:
        raise InputError(f"{measure} is complex; stream abs_cpcc or im_cpcc instead.")
    if definition.caution:
        LOG.warning("%s", definition.caution)

    def make(windows: LiveWindows) -> Scorer:
        return ConnectivityScorer(measure, bands, pairs, windows.ch_names, windows.sfreq)

    return make


@tracked
def stream(
    source: Any,
    *,
    model: str | Path | TrainedModel | None = None,
    out: str | Path | None = None,
    outlet: str | None = None,
    on_record: Callable[[Record], None] | None = None,
    show: bool = False,
    step: float | None = None,
    seconds: float | None = None,
    reading: Group[Reading] = None,
    calibrate: bool = True,
    calibration_windows: int = 128,
    calibrate_on: Any = None,
    class_shares: Mapping[str, float] | None = None,
    fill_missing: bool | None = None,
    skew: Any = None,
    measure: str | None = None,
    bands: Bands | None = None,
    pairs: Sequence[Sequence[str]] | None = None,
    duration: float | None = None,
    preprocessing: Group[Preprocessing] = None,
    speed: float = 1.0,
    chunk: int | None = None,
    markers: str | None = None,
    timeout: float = 10.0,
    reconnect: float | None = None,
    max_gap: float = 0.2,
    device: str | torch.device = "cpu",
    overwrite: bool = False,
) -> dict[str, Any]:
    """Apply a model, or a connectivity measure, to each window of EEG as it arrives.

    Each result and each notice, such as of a dropout, is a record: a dict whose ``event`` names its
    kind. A result has ``onset`` and ``duration`` in seconds, and ``latency_ms``. A ``"prediction"``
    adds ``prediction``, ``p_<class>`` and ``calibrated``; ``"connectivity"`` adds ``measure`` and
    a value for each band. The stream ends with its source, after ``seconds``, or at Ctrl-C.

    Parameters
    ----------
    source : str, Path, Recording, MNE Raw or iterable
        One recording to replay; ``"lsl"`` for the only LSL stream of EEG; or ``"lsl:NAME"`` for a
        name or source ID. LSL needs the ``lsl`` extra. Or any iterable of chunks, such as a
        generator. A chunk is a ``(channels, times)`` array or tensor, or ``(array, markers)`` with
        a list of ``(seconds, name)`` or of :class:`~eegtorch.data.Event`. The seconds count from
        the stream's first sample.
    model : str, Path or TrainedModel, optional
        A saved model's folder, or the model. Without one, ``measure`` is streamed.
    out : str or Path, optional
        A folder for ``stream.jsonl``, with a line for each record, and ``run.json``.
    outlet : str, optional
        The name of an LSL outlet for the results, which anyone on the local network can read.
    on_record : callable, optional
        Gets each record. The stream waits for it, and ends if it raises ``KeyboardInterrupt``.
    show : bool
        Draw the results as bars on a terminal, or else write the records to standard output.
    step : float, optional
        The seconds between windows; by default as in training, or 0.25 without a model.
    seconds : float, optional
        Stop after this much signal.
    reading : Reading or mapping, optional
        What the source leaves unsaid, such as its channel names or unit. Chunks are by default in
        volts, with the model's channels and rate; without a model they need ``sfreq`` and
        ``ch_names``.
    calibrate : bool
        Calibrate the model on the recent windows, from the tenth on. One whose label belongs to a
        whole recording needs ``calibrate_on``.
    calibration_windows : int
        How many recent windows count, from 10 to 512.
    calibrate_on : optional
        Recordings that give a fixed calibration instead, as in :func:`predict`.
    class_shares : mapping of str to float, optional
        How common each class is among those recordings' windows, or among the recent ones.
    fill_missing, skew : optional
        As in :func:`predict`. Without a model they replace those of ``preprocessing``.
    measure : str, optional
        Without a model: a real measure; by default ``"wpli"``.
    bands : str or sequence, optional
        Without a model: as in :func:`connectivity`; by default alpha.
    pairs : sequence of (str, str), optional
        Without a model: channel names. Each pair gets its own value beside their mean; by default
        there is only the mean over all pairs.
    duration : float, optional
        Without a model: a window's length in seconds; by default 4.
    preprocessing : Preprocessing or mapping, optional
        Without a model: the steps, which run causally. A model has its own.
    speed : float
        Of a replay, in times real time; 0 is as fast as possible, and repeatable.
    chunk : int, optional
        The samples that a replay hands over at a time; by default those of 50 ms.
    markers : str, optional
        The name of an LSL marker stream, to cut windows at the model's cues.
    timeout : float
        The seconds to look for an LSL source.
    reconnect : float, optional
        The seconds to wait for a lost LSL source; by default without end.
    max_gap : float
        A jump of more seconds in the LSL time stamps is a dropout; a shorter loss goes unnoticed.
    device, overwrite
        As in :func:`connectivity`.

    Returns
    -------
    dict
        The last record: how it ``ended`` (``"finished"``, ``"interrupted"`` or ``"lost"``), the
        ``seconds`` of signal, the counts of ``windows``, ``dropouts`` and ``reconnections``, and
        the ``median``, ``p99`` and ``max`` of ``latency_ms``.

    Notes
    -----
    A model that was trained with zero-phase filters predicts otherwise live than in
    :func:`predict`; train with ``Preprocessing(causal=True)``. Recent windows that hold only one
    class make a poor calibration; a ``"lopsided"`` record warns when there are signs of that.

    Examples
    --------
    Replay a signal whose imCPCC is 1, then 0, then 1:

    >>> from eegtorch.data.simulators import switching_sines
    >>> from eegtorch.workflows import stream
    >>> recording, records = switching_sines().recording, []
    >>> end = stream(recording, measure="im_cpcc", step=4, speed=0, on_record=records.append)
    >>> [round(record["alpha"], 1) for record in records if record["event"] == "connectivity"]
    [1.0, 0.0, 1.0]
    >>> end["ended"], end["windows"]
    ('finished', 3)

    The same from chunks of your own:

    >>> chunks = (recording.data[:, k : k + 50] for k in range(0, recording.data.shape[1], 50))
    >>> layout = {"sfreq": recording.sfreq, "ch_names": recording.ch_names}
    >>> stream(chunks, reading=layout, measure="im_cpcc", step=4)["windows"]
    3
    """
    reading, device = as_group("read", Reading, reading), usable_device(device)
    is_chunks = holds_chunks(source, reading)
    entry = None if is_chunks else _entry_to_replay(source, reading)
    output = None if out is None else Output(out, [_LOG_FILE], overwrite).guard()
    if output is None:
        unused("nothing is written without out", "overwrite")
    for key, value in (("seconds", seconds), ("duration", duration), ("reconnect", reconnect)):
        positive(key, value, "seconds")
    for key, value in (("timeout", timeout), ("max_gap", max_gap)):
        positive(key, value or 0, "seconds")
    check_number("speed", speed)
    if chunk is not None:
        check_count("chunk", chunk, 1)

    cue_events: dict[str, list[str]] = {}
    if model is None:
        _refuse(
            {"calibrate_on": calibrate_on, "class_shares": class_shares, "markers": markers},
            "without model=",
        )
        make_scorer = _connectivity_scoring(measure or "wpli", bands or ["alpha"], pairs)
        unused("there is no model to calibrate", "calibrate", "calibration_windows")
        steps = as_group("preprocess", Preprocessing, preprocessing)
        if not steps.causal:
            unused("a stream's steps are always causal", "preprocess.causal", even_off=True)
        steps = with_components(replace(steps, causal=True), [measure or "wpli"])
        if steps.source:
            unused(
                "regions come from the electrodes that there are",
                "fill_missing",
                "preprocess.fill_missing",
            )
            if misled_by_leakage([measure or "wpli"], {}):
                LOG.warning("%s.", LEAKAGE)
        given = {"fill_missing": fill_missing, "skew": skew}
        steps = replace(steps, **{key: value for key, value in given.items() if value is not None})
        every = positive("step", _FEEDBACK_STEP if step is None else step, "seconds", MAX_SECONDS)
        pipeline = Pipeline(steps, Windowing(duration=duration or _FEEDBACK_WINDOW, step=every))
    else:
        of_measure = {"measure": measure, "bands": bands, "pairs": pairs, "duration": duration}
        _refuse(of_measure | {"preprocess": preprocessing}, "with model=, which has its own")
        trained = _on(device, model if isinstance(model, TrainedModel) else load(model)).eval()
        model_input = ModelInput(
            trained, reading=reading, step=step, fill_missing=fill_missing, skew=skew
        )
        pipeline, cue_events = model_input.pipeline, trained_cue_events(trained)
        if is_chunks:
            reading = reading.over(
                Reading(sfreq=trained.sfreq, ch_names=model_input.raw_names or None)
            )
        # Chunks may come far faster than real time, and their results should not depend on that.
        patient = is_chunks or (entry is not None and speed == 0)
        make_scorer = _model_scoring(
            trained,
            model_input,
            calibrate,
            calibrate_on,
            class_shares,
            calibration_windows,
            patient,
        )

    cues = pipeline.windowing.cues
    items: Iterable[Any]
    resolved: dict[str, Any] = {"preprocess": pipeline.preprocessing, "windows": pipeline.windowing}
    if is_chunks:
        _refuse({"markers": markers}, "on chunks, which bring their own as (array, markers)")
        paces = ("speed", "chunk", "timeout", "reconnect", "max_gap")
        unused("chunks are taken as they come", *paces, even_off=True)
        items = IterableSource(source, reading, CueMatcher(cues, cue_events))
        resolved |= {"source": "chunks from Python", "read": reading}  # never the samples
    elif entry is not None:
        _refuse({"markers": markers}, "on a file, which has its own events")
        unused("the source is a file", "timeout", "reconnect", "max_gap")
        items = replay(entry, cues, cue_events, speed=speed, chunk=chunk)
        if outlet and importlib.util.find_spec("mne_lsl") is None:
            LOG.warning(
                "No LSL outlet is published, as that needs mne_lsl. %s", how_to_install("lsl")
            )
            outlet = None
    else:
        unused("a live source has its own pace", "speed", "chunk", even_off=True)
        if not cues:
            _refuse({"markers": markers}, "with step=, or with a model trained without cues")
        items = LslSource(
            name=None if source == "lsl" else str(source).removeprefix("lsl:") or None,
            markers=None if markers is None else str(markers),
            cues=cues,
            cue_events=cue_events,
            reading=reading,
            timeout=timeout,
            reconnect=reconnect,
            max_gap=max_gap,
        )

    def make_outputs(scorer: Scorer) -> Outputs:
        name = str(outlet) if outlet else None
        log_path = None
        if output:  # Not before the stream begins, so that an earlier one's record stays true.
            log_path, entries = output.folder / _LOG_FILE, [entry] if entry else []
            output.record(None, fingerprints(entries, model), resolved | {"device": device})
        return Outputs(scorer, path=log_path, outlet=name, show=show, on_record=on_record)

    return Loop(pipeline, make_scorer, make_outputs, seconds, device).run(items)
