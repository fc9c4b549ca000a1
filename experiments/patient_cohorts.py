"""Score the cohort model beside a few lines of scikit-learn, on the same repeated folds.

    python experiments/patient_cohorts.py --dementia DIR --out runs/cohorts

The peers are logistic regressions on one vector a subject, under the average reference, whose C
inner folds choose. Finished runs are kept in --out.
"""

import argparse
import json
from itertools import pairwise
from pathlib import Path

import numpy as np
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from eegtorch import data
from eegtorch.commands._main import main as eegtorch

TABLES = ("alzheimer_control", "alzheimer_frontotemporal", "manifest")
EDGES = (1, 4, 7, 10, 13, 20, 30, 45)
FOLDS = 4


def subject_features(corpus: data.Corpus, windows: data.WindowSet) -> tuple[np.ndarray, np.ndarray]:
    """The log relative spectrum's mean over channels, and each band's mean cross-spectra."""
    sfreq, spectra, matrices = windows.pipeline.preprocessing.sfreq, [], []
    for subject in corpus.subjects:
        x = 1e6 * windows.take(np.flatnonzero(windows.table["subject"] == subject)).astype(float)
        hz, _, z = signal.spectrogram(
            x, sfreq, "hann", round(2 * sfreq), round(sfreq), mode="complex"
        )
        power = np.square(abs(z[..., (hz >= 1) & (hz <= 45), :])).mean((0, -1))
        spectra.append(np.log(power / power.sum(1, keepdims=True)).mean(0))
        bands = [z[..., (a <= hz) & (hz < b), :] for a, b in pairwise(EDGES)]
        flat = [np.moveaxis(band, 1, 0).reshape(x.shape[1], -1) for band in bands]
        products = [part @ part.conj().T / part.shape[1] for part in flat]
        matrices.append([m + 0.01 * m.diagonal().mean() * np.eye(len(m)) for m in products])
    return np.array(spectra), np.array(matrices)


def logits(x: np.ndarray, labels: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    model = make_pipeline(
        StandardScaler(), LogisticRegression(class_weight="balanced", max_iter=500)
    )
    grid = {"logisticregression__C": np.array([0.1, 1, 10, 100]) / x.shape[1]}
    search = GridSearchCV(model, grid, scoring="neg_log_loss", cv=4).fit(x[train], labels[train])
    return search.predict_log_proba(x[test])


def score_peers(corpus: data.Corpus, repeats: int) -> dict[str, float]:
    windows = data.load_windows(corpus, data.Pipeline(data.Preprocessing(reference="average")))
    table, (spectra, matrices) = windows.table, subject_features(corpus, windows)
    owner = table["subject"].map(corpus.subjects.index).to_numpy()
    labels = windows.labels[np.unique(owner, return_index=True)[1]]
    truth, found = [], {"spectrum": [], "tangent space": [], "their sum": []}
    for fold in data.make_folds(table, "subjects", FOLDS, 0, repeats):
        train, test = (np.unique(owner[rows]) for rows in fold)
        bands = matrices.swapaxes(0, 1)
        tangent = np.hstack([TangentSpace("logeuclid").fit(m[train]).transform(m) for m in bands])
        both = [
            logits(x, labels, train, test)
            for x in (spectra, np.hstack([tangent.real, tangent.imag]))
        ]
        for name, scores in zip(found, [*both, sum(both)], strict=True):
            found[name] += list(scores.argmax(1))
        truth += list(labels[test])
    return {name: balanced_accuracy_score(truth, own) for name, own in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dementia", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/cohorts"))
    parser.add_argument("--repeats", type=int, default=20)
    options = parser.parse_args()
    for name in TABLES:
        table, out = options.dementia / f"{name}.csv", options.out / name
        if not (out / "metrics.json").exists():
            settings = [f"data.root={table}", f"cv.repeats={options.repeats}", f"out={out}"]
            settings += ["experiment=pd_et", "data=manifest", "covariates=[age,sex]", "ablations=0"]
            if eegtorch(["train", *settings]):
                raise SystemExit(1)
        metrics = json.loads((out / "metrics.json").read_text())
        scores = {"cohort": metrics["balanced_accuracy"], "SD of a repeat": metrics["repeats_sd"]}
        scores["calibration error"] = metrics["probabilities"]["calibration_error"]
        scores |= score_peers(data.read_manifest(table), options.repeats)
        print(
            name, *(f"  {key}: {value:.3f}" for key, value in scores.items()), sep="\n", flush=True
        )


if __name__ == "__main__":
    main()
