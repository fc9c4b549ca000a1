"""What :func:`eegtorch.train`, :func:`eegtorch.evaluate` and :func:`eegtorch.finetune` return."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import yaml
from matplotlib.axes import Axes

from eegtorch import stats
from eegtorch.report import _scores
from eegtorch.report._groups import plot_roc
from eegtorch.report._results.choosing import choice


class Metrics(dict[str, Any]):
    """The content of ``metrics.json``, as a dict that can draw its scores.

    Parameters
    ----------
    scores : mapping
        The content.
    predictions : DataFrame, optional
        The held-out prediction for each window, which is kept as an attribute.

    Examples
    --------
    >>> from eegtorch.data import simulated
    >>> from eegtorch.workflows import train
    >>> corpus = simulated("stress", subjects=2, seconds=8)
    >>> small = {"model": {"name": "band_power", "bands": ["alpha"]}, "calibrate": False}
    >>> metrics = train(corpus, "run", preprocess={"channels": ["O1"]}, cv={"folds": 2}, **small)
    >>> metrics["chance"], len(metrics.predictions), metrics.plot("roc").get_ylabel()
    (0.5, 8, 'sensitivity')
    """

    def __init__(self, scores: Mapping[str, Any], predictions: pd.DataFrame | None = None) -> None:
        super().__init__(scores)
        self.predictions = predictions

    def __reduce__(self) -> tuple[Any, ...]:
        """It is stored as a plain dict, which loads anywhere."""
        return dict, (), None, None, iter(self.items())

    def _units(self) -> pd.DataFrame:
        """A row for each thing that the score counts. A subject's windows share their result."""
        assert self.predictions is not None
        if self["unit"] == "window":
            return self.predictions
        keys = [key for key in ("subject", "label", "class", "group") if key in self.predictions]
        return self.predictions.groupby(keys, as_index=False).mean(numeric_only=True)

    def _roc(self) -> Mapping[str, Any]:
        if "roc" in self:
            return self["roc"]
        units, classes = self._units(), self["classes"]
        probabilities = units[[f"p_{name}" for name in classes]].to_numpy()
        return stats.class_rocs(units["label"], probabilities, classes, self.get("positive"))

    def _kinds(self) -> list[str]:
        """The plots that these scores allow."""
        is_scored = bool(self.get("uncalibrated") or self.get("calibrated"))
        of_classes = is_scored and not self.get("target")
        has_predictions = self.predictions is not None
        histories = self.get("learning_curves", {}).values()
        possible = {
            "scores": is_scored,
            "roc": of_classes and ("roc" in self or has_predictions),
            "confusion": of_classes,
            "subjects": of_classes,
            "probabilities": "probabilities" in self,
            "scatter": is_scored and not of_classes and has_predictions,
            "trials": bool(self.get("curve")),
            "learning_curves": any(any(fits) for fits in histories),
        }
        return [kind for kind, is_possible in possible.items() if is_possible]

    def plot(self, kind: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw one figure of the scores. Where a model is calibrated, it is of that one.

        Parameters
        ----------
        kind : str, optional
            ``"scores"`` beside the artefact controls, which is the default; for classes ``"roc"``,
            ``"confusion"``, ``"subjects"`` or ``"probabilities"``; for a number ``"scatter"``;
            ``"learning_curves"``; or, after fine-tuning, ``"trials"``.
        ax : Axes, optional
            The matplotlib axes to draw on; by default those of a new pyplot figure.
        **style
            ``colours``, or ``cmap`` for the confusion matrix.

        Returns
        -------
        Axes
            Those drawn on.
        """
        kind = choice("kind of plot", kind, self._kinds())
        variants = {name: self[name] for name in _scores.VARIANTS if self.get(name)}
        if kind == "scores":
            return _scores.plot_controls(self, ax, **style)
        if kind == "roc":
            return plot_roc(self._roc(), ax=ax, **style)
        if kind == "confusion":
            counts = next(iter(variants.values()))[f"by_{self['unit']}"]["confusion"]
            return _scores.plot_confusion(counts, self["classes"], ax=ax, **style)
        if kind == "subjects":
            scores = {
                _scores.VARIANTS[name]: variant["subjects"] for name, variant in variants.items()
            }
            return _scores.plot_subject_scores(scores, self["chance"], ax=ax, **style)
        if kind == "probabilities":
            bins = self["probabilities"]["reliability"]
            return _scores.plot_reliability(bins, self["chance"], ax, **style)
        if kind == "scatter":
            return _scores.plot_scatter(self._units(), self["target"], ax, **style)
        if kind == "trials":
            return _scores.plot_tuning(self, ax, **style)
        histories = [fits for fits in self["learning_curves"].values() if any(fits)]
        return _scores.plot_learning_curves(histories[-1], ax=ax, **style)


for dumper in (yaml.Dumper, yaml.SafeDumper):  # They know only the plain dict.
    yaml.add_representer(Metrics, yaml.SafeDumper.represent_dict, dumper)
