"""From recordings to the windows that a trained model takes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtorch import data
from eegtorch._checks import check_switch, positive
from eegtorch._errors import InputError
from eegtorch._settings import unused
from eegtorch._wording import LOG, by_reason, collected, listed
from eegtorch.data import (
    MAX_SECONDS,
    Entry,
    Pipeline,
    Reading,
    StoredWindows,
    Uncut,
    WindowCache,
    WindowFile,
    cell_in,
)
from eegtorch.models import (
    MIN_CALIBRATION_WINDOWS,
    Tensors,
    TrainedModel,
    calibration_obstacle,
    fewest_to_calibrate,
    shares_of,
    windows_at_once,
)
from eegtorch.workflows._shared.inputs import (
    Group,
    as_group,
    corpus_of,
    is_array,
    with_model_layout,
)
from eegtorch.workflows._shared.lopsided import (
    Leaning,
    classes_of_cues,
    classes_of_epochs,
    narrow_spread,
    population_of,
    shares_among,
    warn_of_missing_classes,
)

# Applying a model gains more from fewer calls than it loses to the CPU's cache.
_CPU_BATCH_SAMPLES = 2**19


def usual_batch(model: TrainedModel, device: Any) -> int:
    return windows_at_once(model.spec, device, _CPU_BATCH_SAMPLES)


def calibration_units(
    model: TrainedModel, entries: Sequence[Entry], calibrating: bool
) -> list[str]:
    """Whose each entry is: its subject's, or its site's where the model aligns those."""
    if not (calibrating and model.aligned_by):
        return [entry.subject for entry in entries]
    units = [cell_in(entry, model.aligned_by) for entry in entries]
    if not any(units):
        LOG.info("No column names the %s, so all are aligned as one.", model.aligned_by)
    return units


def obstacle_for(
    model: TrainedModel,
    n_windows: int,
    n_recordings: int,
    n_subjects: int,
    class_shares: Mapping[str, float] | None,
    fewest: int = MIN_CALIBRATION_WINDOWS,
) -> str | None:
    """As ``why_not_calibrate``. With known shares, even a recording of one class will do."""
    if model.calibrated is None:
        return model.why_not_calibrate(n_windows, n_recordings, n_subjects)
    level = model.label_level if class_shares is None else "window"
    of_site = n_subjects if model.aligned_by else None
    return calibration_obstacle(level, n_windows, n_recordings, of_site, fewest)


class ModelInput:
    """The model's own pipeline, except that ``step`` replaces the cues by a regular grid."""

    def __init__(
        self,
        model: TrainedModel,
        *,
        reading: Group[Reading] = None,
        step: float | None = None,
        fill_missing: bool | None = None,
        skew: Any = None,
    ) -> None:
        saved = Pipeline.from_dict(model.pipeline)
        steps = saved.preprocessing._of_model(model.ch_names, model.sfreq)
        if fill_missing is not None:
            check_switch("fill_missing", fill_missing)
            steps = replace(steps, fill_missing=fill_missing)
        if steps.source:
            unused("the model's regions come from the electrodes that there are", "fill_missing")
        if skew is not None:
            steps = replace(steps, skew=skew)
        elif isinstance(steps.skew, Mapping):
            LOG.info("The model removes its own amplifier's skew; for another, set skew=false.")
        self.pipeline = self._as_trained = Pipeline(steps, saved.windowing)
        if step is not None:
            if round((positive("step", step, "seconds", MAX_SECONDS) or 0) * model.sfreq) < 1:
                raise InputError(f"step must span a sample at {model.sfreq:g} Hz, not {step:g} s.")
            self.pipeline = Pipeline(steps, replace(saved.windowing, step=step, cues=()))
        self.reading = as_group("read", Reading, reading)
        # Of the calibration, once fixed_calibration has been asked for one.
        self.shares: Mapping[str, float] | None = None
        self.lopsided = ""
        self.raw_names = steps._raw_names(model.ch_names)  # of a signal that names none

    @property
    def resolved(self) -> dict[str, Any]:
        """For run.json."""
        return {"preprocess": self.pipeline.preprocessing, "windows": self.pipeline.windowing}

    def entries(self, source: Any, labelled: bool | None = False) -> tuple[Entry, ...]:
        steps = self.pipeline.preprocessing
        reading = with_model_layout(self.reading, source, steps.sfreq or 0, self.raw_names)
        if is_array(source) and source.ndim == 3 and not reading.axes:
            source = (source, None)
        corpus = corpus_of(source, reading, labelled=labelled, metadata=True)
        return data.sharing_beamformers(corpus.entries, steps)

    def parts(self, entry: Entry, *, as_trained: bool = False) -> Iterator[Uncut]:
        """``as_trained`` leaves ``step`` aside, as a calibration does."""
        return data.read_in_parts(entry, self._as_trained if as_trained else self.pipeline)

    def why_empty(self, entry: Entry, dropped: Mapping[str, int]) -> str:
        if misfit := data.why_epochs_do_not_fit(
            data.Excerpts(entry).header, self.pipeline.windowing
        ):
            return f"The model's window does not fit into {entry.name}: {misfit}."
        if reasons := by_reason(dropped):
            return f"{entry.name} has no usable window; dropped: {reasons}."
        seconds = self.pipeline.windowing.duration
        return f"{entry.name} is shorter than the model's window of {seconds:g} s."

    def _labels(
        self, model: TrainedModel, source: Any, files: Sequence[WindowFile]
    ) -> list[str | None]:
        """Each window's class: its label, its epoch's name, or what its cue meant in training."""
        labels = classes_of_cues(model, (cue for file in files for cue in file.cues))
        try:
            with collected():  # Reading them has said all this before.
                entries = self.entries(source, labelled=None)
        except InputError as error:
            LOG.warning("The labels of calibrate_on= are not used: %s", error)
            return labels
        if len(entries) != len(files):
            LOG.warning("The labels of calibrate_on= are not used, as some recordings have none.")
            return labels
        half = self._as_trained.windowing.duration / 2
        given: list[str | None] = []
        for entry, file in zip(entries, files, strict=True):
            middles = np.array(file.onsets) + half
            named = classes_of_epochs(model, data.Excerpts(entry).header, middles)
            for middle, cue, name in zip(middles, file.cues, named, strict=True):
                given.append(entry._label_at(middle, cue) or name)
        if unknown := sorted({*filter(None, given)} - {*model.classes}):
            LOG.warning(
                "The labels of calibrate_on= are not used, as the model has no class %s.",
                listed(unknown, 5),
            )
            return labels
        return [stated or by_cue for stated, by_cue in zip(given, labels, strict=True)]

    def fixed_calibration(
        self,
        model: TrainedModel,
        source: Any,
        calibrate: bool,
        class_shares: Mapping[str, float] | None = None,
    ) -> Tensors | None:
        """The calibration that the recordings at ``source`` give, taken as one subject's.

        Their labels give the shares of the classes, unless ``class_shares`` does.
        """
        self.shares = class_shares
        if class_shares is not None:
            if not calibrate:
                raise InputError("class_shares contradicts calibrate=false; leave one of them out.")
            shares_of(model, class_shares)
        if source is None:
            if model.calibrated is None:
                unused(
                    "the model was trained without calibration", "calibrate", "calibration_windows"
                )
            elif not calibrate:
                unused("calibrate=false", "calibration_windows")
            return None
        unused("calibrate_on gives the calibration", "calibration_windows")
        if not calibrate:
            raise InputError("calibrate_on= contradicts calibrate=false; leave one of them out.")
        if model.calibrated is None:
            raise InputError("The model was trained without calibration; leave calibrate_on= out.")
        if isinstance(source, str | Path) and not Path(source).expanduser().exists():
            raise InputError(f"There is no file or folder {source}; check calibrate_on=.")
        entries = self.entries(source)
        scratch = WindowCache(None)
        files = []
        for k, entry in enumerate(entries):
            pieces = (part.cut() for part in self.parts(entry, as_trained=True))
            files.append(data.write_windows(scratch.folder / str(k), pieces))
        windows, recordings = StoredWindows(files), sum(bool(file.onsets) for file in files)
        subjects = len({entry.subject for entry in entries})
        if class_shares is None and population_of(model) is not None:
            labels = self._labels(model, source, files)
            if any(labels):
                class_shares = self.shares = shares_among(model, labels)
        fewest = fewest_to_calibrate(model.calibrated)
        if obstacle := obstacle_for(
            model, len(windows), recordings, subjects, class_shares, fewest
        ):
            raise InputError(f"calibrate_on= cannot be used: {obstacle}; give more recordings.")
        if subjects > 1 and not model.aligned_by:
            LOG.warning("calibrate_on= seems to hold %d subjects; they are taken as one.", subjects)
        calibration = model.calibrate(windows, class_shares=class_shares)
        if class_shares is not None:
            warn_of_missing_classes(model, class_shares)
        elif len(windows) >= MIN_CALIBRATION_WINDOWS and (
            sign := narrow_spread(model, calibration)
        ):
            self.lopsided = sign
            LOG.warning("The calibration looks lopsided: %s", sign)
        return calibration

    def leaning(self, model: TrainedModel, fixed: Tensors | None) -> Leaning | None:
        """A watch on the predictions under a fixed calibration whose classes are not known."""
        if fixed is None or self.shares is not None or population_of(model) is None:
            return None
        return Leaning(model, fixed)
