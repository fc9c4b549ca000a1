"""Controls: small models that see only an artefact, scored as the model is."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from eegtorch._wording import listed
from eegtorch.data import Fold, Signs, WindowSet, frontal_channels
from eegtorch.models import batches, fit_ridge
from eegtorch.stats import interval
from eegtorch.workflows._shared.band_powers import BAND_EDGES_HZ, band_edges, band_powers
from eegtorch.workflows._training.feature_store import FeatureStore
from eegtorch.workflows._training.learner import HeldOut
from eegtorch.workflows._training.scoring.held_out import ABOVE_CHANCE, held_out_table, pooled
from eegtorch.workflows._training.solving import inner_folds_of
from eegtorch.workflows._training.target import Classes, Target, one_row_each

# In standard errors. Five controls are tried, and a false alarm costs trust in the true ones.
_CLEARLY_ABOVE_CHANCE = 2.75
_MUCH_OF_THE_SCORE = 0.4  # of its lead over chance
_PENALTY = 0.1  # beside the mean loss
_RIDGE_PENALTIES = np.geomspace(0.01, 100, 9)  # the same, for inner folds to choose from
_CLIP = 2.5  # standard deviations
# A line stands out if it has twice the power beside it, in some channel of a tenth of the subjects.
_LINE_HEIGHT, _LINE_SHARE = np.log(2), 0.1
# A high-pass from here up keeps the slow signals of the eyes, and offsets, from the model.
_ABOVE_THE_EYES_HZ = 6.0

_NOT_POSSIBLE, _RIVALS = "not possible", "rivals the model"
_FILTERED_OUT = "rivals the model, but is filtered out of its input"
BASELINE = "spectrum"
_BEATEN = "a baseline, which the model beats"
_NOT_BEATEN = "a baseline, which the model does not clearly beat"
_FEWEST_TO_AVERAGE = 8
_NO_LINE = ", where no mains line stands out"
# None names a filter: the band that holds an artefact often holds the brain's difference too.
_ADVICE = {
    "eyes": "{} may differ in gaze or blinks, or in slow brain activity at the forehead. A filter "
    "would remove both. See if the score holds after eegtorch clean or preprocess.ica=eyes.",
    "mains": "{} were probably recorded under different conditions, such as another room, "
    "day or electrode contact. A notch removes the hum but not that difference: test on "
    "recordings that were made alike.",
    "muscle": "{} may differ in muscle tension, in electrode noise or in fast brain activity. A "
    "filter would remove them all. See if the score holds after eegtorch clean or "
    "preprocess.ica=iclabel.",
    "amplitude": "{} may differ in gain, drift or electrode contact. Try a model that is blind to "
    "amplitude, such as model=linear model.measures=[abs_cpcc,relative_power].",
    "covariates": "{} are not matched in this. Test on a subset in which they are.",
}


class _View(NamedTuple):
    """What a control ``sees``, as (windows, features); without ``values``, why it cannot."""

    sees: str
    values: np.ndarray | None = None


def _joined(signs: Signs, keys: Sequence[str]) -> np.ndarray:
    return np.hstack([signs[key] for key in keys])


def _eyes(signs: Signs, channels: Sequence[str]) -> _View:
    keys = [key for key in signs if key.startswith("eog")]
    sources = ["the EOG"] * len(keys)
    if "frontal" in signs and keys in ([], ["eog 1"]):  # one EOG channel misses one direction
        keys.append("frontal")
        sources += [channels[k] for k in frontal_channels(channels)] or ["the frontal electrodes"]
    if not keys:
        return _View("the recordings have neither EOG nor frontal channels")
    return _View(f"slow activity in {listed(sources)}", _joined(signs, keys))


def _mains(signs: Signs, subjects: pd.Series, notch: float | None) -> _View:
    rates = [key.removeprefix("mains ") for key in signs if key.startswith("mains")]
    rates = [hz for hz in rates if not notch or hz == f"{notch:g}"]
    if not rates:
        return _View("the sampling rate is too low to hold the mains frequency")

    def stands_out(hz: str) -> bool:
        heights = pd.DataFrame(signs[f"line {hz}"]).groupby(subjects.to_numpy())
        # In a few windows, the highest of many channels would pass by chance.
        errors = np.nan_to_num(heights.std().median(axis=None)) / np.sqrt(heights.size())
        highest = heights.mean().max(axis=1) - 3 * errors
        return bool((highest > _LINE_HEIGHT).mean() >= _LINE_SHARE)

    lines = list(filter(stands_out, rates))
    sees = f"the power at {' and '.join(lines or rates)} Hz"
    sees += "" if lines else _NO_LINE
    return _View(sees, _joined(signs, [f"mains {hz}" for hz in lines or rates]))


def _muscle(signs: Signs) -> _View:
    if not (keys := [key for key in signs if key.startswith("muscle")]):
        return _View("the sampling rate is below 90 Hz")
    ranges = " and ".join(key.removeprefix("muscle ") for key in keys)
    return _View(f"the power at {ranges} Hz", _joined(signs, keys))


def _spectrum(windows: WindowSet) -> _View:
    """From the model's own windows, so that it is what the model could know without any pair."""
    steps, parts = windows.pipeline.preprocessing, []
    for rows in batches(np.arange(len(windows))):
        x = windows.take(rows)
        if steps.reference is None and x.shape[1] >= _FEWEST_TO_AVERAGE:
            x -= x.mean(1, keepdims=True)
        if not (bands := band_powers(x, steps)).size:
            lowest, *_, highest = BAND_EDGES_HZ
            return _View(f"the windows hold no band from {lowest} to {highest} Hz")
        parts.append(bands.reshape(len(x), -1))
    lowest, *_, highest = band_edges(steps)
    sees = f"each channel's power in {bands.shape[-1]} bands from {lowest:g} to {highest:g} Hz"
    return _View(sees, np.vstack(parts))


def _standardised(x: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Unknown values, and features that do not vary, become 0."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        mean, spread = np.nanmean(like, 0), np.nanstd(like, 0)
        spread[spread <= 1e-6 * np.abs(mean)] = np.inf
        return np.nan_to_num((x - mean) / spread).clip(-_CLIP, _CLIP)


def _examples(
    values: np.ndarray, rows: np.ndarray, store: FeatureStore, calibrate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The features of these rising rows, a row each or a subject each, and each row's example."""
    x, owner = values[rows], np.arange(len(rows))
    for unit_rows in store.units(rows) if calibrate else ():
        x[np.searchsorted(rows, unit_rows)] = _standardised(values[unit_rows], values[unit_rows])
    if store.label_level == "subject":
        owner = store.summaries.windows.table["subject"].iloc[rows].factorize()[0]
        x = pd.DataFrame(x).groupby(owner).mean().to_numpy()
    return x, owner


def _probabilities(
    x: np.ndarray, examples: pd.DataFrame, test: np.ndarray, target: Classes
) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression

    truth = target.numbers(examples["label"])
    probabilities = np.zeros((len(test), len(target.names)))
    if (truth == truth[0]).all():  # within a subject who has one label
        probabilities[:, truth[0]] = 1
        return probabilities
    model = LogisticRegression(class_weight="balanced", max_iter=1000, tol=1e-3)
    # The weights set the penalty, whose own option scikit-learn 1.10 renames.
    model.fit(x, truth, np.full(len(x), 1 / (_PENALTY * len(x))))
    probabilities[:, model.classes_] = model.predict_proba(test)
    return probabilities


def _numbers(x: np.ndarray, examples: pd.DataFrame, test: np.ndarray, level: str) -> np.ndarray:
    """The predictions, and the training mean."""
    y, folds = examples["label"].to_numpy(), inner_folds_of(examples["subject"].to_numpy())
    penalties = (len(x) * _RIDGE_PENALTIES).tolist()
    ridge = fit_ridge([torch.tensor(x)], torch.tensor(y), torch.tensor(folds), penalties)
    mean = np.full(len(test), one_row_each(examples, level)["label"].mean())
    return np.c_[test @ ridge.weight.numpy() + float(ridge.bias), mean]


def _predicted(
    values: np.ndarray,
    table: pd.DataFrame,
    fold: Fold,
    store: FeatureStore,
    target: Target,
    calibrate: bool,
) -> np.ndarray:
    """The outputs of the fold's model for its test rows."""
    (x, owner), (test, place) = (_examples(values, rows, store, calibrate) for rows in fold)
    examples = table.iloc[fold.train[np.unique(owner, return_index=True)[1]]]
    x, test = _standardised(x, x), _standardised(test, x)
    if isinstance(target, Classes):
        return _probabilities(x, examples, test, target)[place]
    return _numbers(x, examples, test, store.label_level)[place]


def _held_out(
    values: np.ndarray, table: pd.DataFrame, folds: list[Fold], store: FeatureStore, target: Target
) -> HeldOut:
    """As for the model, subjects who cannot be calibrated get an uncalibrated prediction."""
    result = HeldOut()
    for fold in folds:
        outputs = np.zeros((len(fold.test), len(target.columns)))
        usable = Fold(*map(store.usable, fold))
        has_labels = table["label"].iloc[usable.train].nunique() > 1
        calibrates = store.calibrated and len(usable.test) > 0 and has_labels
        if not calibrates or len(usable.test) < len(fold.test):
            outputs = _predicted(values, table, fold, store, target, False)
        if calibrates:
            places = np.searchsorted(fold.test, usable.test)
            outputs[places] = _predicted(values, table, usable, store, target, True)
        result.rows.append(fold.test)
        result.outputs.append(outputs)
    return result


def score_controls(
    signs: Signs,
    covariates: tuple[Sequence[str], np.ndarray] | None,
    table: pd.DataFrame,
    folds: list[Fold],
    store: FeatureStore,
    target: Target,
    metrics: Mapping[str, Any],
    predictions: pd.DataFrame | None,
) -> dict[str, dict[str, Any]]:
    """``covariates`` are names, and values for each entry. The last two are the model's."""
    steps, key = store.summaries.windows.pipeline.preprocessing, target.key
    views = {
        "eyes": _eyes(signs, steps.channels or ()),
        "mains": _mains(signs, table["subject"], steps.notch),
        "muscle": _muscle(signs),
        "amplitude": _View("each channel's offset and size", _joined(signs, ["offset", "size"])),
        "covariates": _View("none are named; add covariates=[age,sex] or other manifest columns"),
    }
    views[BASELINE] = _spectrum(store.summaries.windows) if folds else _View("")
    if covariates:
        views["covariates"] = _View(listed(covariates[0]), covariates[1][table["entry"]])
    repeats = len(metrics.get("repeats", ()))

    def counted(held_out: pd.DataFrame) -> np.ndarray:
        return target.tally(pooled(held_out, target.unit(store.label_level), target))

    def counts_of(values: np.ndarray) -> np.ndarray:
        finite = np.where(np.isfinite(values), values, np.nan).astype(float)
        held_out = _held_out(finite, table, folds, store, target)
        return counted(held_out_table(table, held_out, target, repeats))

    def baseline(values: np.ndarray) -> dict[str, Any]:
        """The same subjects are resampled for both, so the interval is of the difference."""
        assert predictions is not None
        counts = counts_of(values)
        scores = target.against_chance(counts, repeats)
        edges = interval(
            target.resampled(counted(predictions)) - target.resampled(counts), len(counts)
        )
        gain = metrics[key] - scores[key]
        verdict = _BEATEN if edges and edges[0] > 0 else _NOT_BEATEN
        return scores | {"model_gain": gain, "model_gain_interval": edges, "verdict": verdict}

    def scored(values: np.ndarray) -> tuple[dict[str, Any], bool]:
        """The scores, and whether they rival the model's."""
        scores = target.against_chance(counts_of(values), repeats)
        lead, control_lead = (s[key] - metrics["chance"] for s in (metrics, scores))
        clear = scores["errors_above_chance"] >= _CLEARLY_ABOVE_CHANCE
        return scores, clear and control_lead >= _MUCH_OF_THE_SCORE * lead

    def is_offset_or_gain() -> bool:
        """A rhythm changes a channel's size too, but not at both ends of the spectrum."""
        ends = (scored(signs[end])[0]["errors_above_chance"] for end in ("low end", "high end"))
        return scored(signs["offset"])[1] or all(errors >= ABOVE_CHANCE for errors in ends)

    controls: dict[str, dict[str, Any]] = {}
    for name, (sees, values) in views.items():
        if values is None or not folds:
            reason = sees if folds else "no cross-validation was run"
            controls[name] = {key: None, "verdict": _NOT_POSSIBLE, "reason": reason}
        elif name == BASELINE:
            controls[name] = baseline(values) | {"sees": sees}
        else:
            scores, rivals = scored(values)
            verdict = _RIVALS if rivals else "no alarm"
            if rivals and name == "amplitude" and not is_offset_or_gain():
                verdict = "no alarm: a rhythm changes the size, not a gain or an offset"
            elif (
                rivals and name in ("eyes", "amplitude") and (steps.fmin or 0) >= _ABOVE_THE_EYES_HZ
            ):
                verdict = _FILTERED_OUT
            controls[name] = scores | {"verdict": verdict, "sees": sees}
        verdict = controls[name]["verdict"]
        controls[name] |= {"possible": verdict != _NOT_POSSIBLE, "alarm": verdict == _RIVALS}
    return controls


def control_notes(metrics: Mapping[str, Any]) -> list[str]:
    """A sentence for each control that rivals the model, the strongest first."""
    controls = {
        name: control for name, control in metrics["controls"].items() if control["possible"]
    }
    notes, filtered, key = [], [], metrics["headline"]
    lowest = (metrics[f"{key}_interval"] or [1])[0]
    sides = f"High and low values of {metrics['target']}" if metrics["target"] else "The classes"
    lead = "The score may come from" if lowest > metrics["chance"] else f"{sides} differ in"
    for name, control in sorted(controls.items(), key=lambda item: -item[1][key]):
        if control["verdict"] == _FILTERED_OUT:
            filtered.append(f"{name} scores {control[key]:.2f}")
        broadband = control["sees"].endswith(_NO_LINE)
        if control["alarm"] and not (broadband and controls.get("muscle", {}).get("alarm")):
            notes.append(
                f"{lead} an artefact: the control for {name}, which sees only "
                f"{control['sees']}, scores {control[key]:.2f}, beside the model's "
                f"{metrics[key]:.2f} and chance at {metrics['chance']:.2f}. "
                + _ADVICE["muscle" if broadband else name].format(sides)
            )
    if filtered:
        notes.append(
            f"On the unfiltered recordings the control for {' and that for '.join(filtered)}. "
            "The high-pass keeps slow signals and offsets from the model, but neither a channel's "
            "gain nor the trace of a blink at higher frequencies."
        )
    return notes


def baseline_notes(metrics: Mapping[str, Any], sees_more: bool) -> list[str]:
    """``sees_more`` is whether the model has anything but the spectrum to go by."""
    baseline = metrics["controls"].get(BASELINE, {})
    if not (sees_more and baseline.get("verdict") == _NOT_BEATEN):
        return []
    key, edges = metrics["headline"], baseline["model_gain_interval"]
    span = f" (95% interval of the difference {edges[0]:+.2f} to {edges[1]:+.2f})" if edges else ""
    return [
        f"The spectrum alone scores {baseline[key]:.2f}, beside the model's "
        f"{metrics[key]:.2f}{span}. So connectivity adds nothing to it that these "
        "data can show."
    ]
