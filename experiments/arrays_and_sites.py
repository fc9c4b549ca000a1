"""Score the estimator, continuous targets, held-out sites and the mark for unfamiliar EEG.

    python experiments/arrays_and_sites.py --eegmmidb DIR --eegmat DIR --dementia DIR

The sites are thirds of the Alzheimer's cohort, each passed through a made-up amplifier: a gain
for each channel, and a tilt of the spectrum.
"""

import argparse
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import balanced_accuracy_score

import eegtorch
from eegtorch import data
from eegtorch.estimators import Classifier

SEEDS, FOLDS = (0, 1, 2), 4
TILTS = (-0.3, 0.0, 0.3)  # exponents of the frequency, in amplitude


def trained(source: Any, **settings: Any) -> tuple[dict[str, Any], eegtorch.models.TrainedModel]:
    with tempfile.TemporaryDirectory() as folder:
        metrics = eegtorch.train(source, folder, controls=False, ablations=0, **settings)
        return metrics, eegtorch.load(folder)


def estimator(options: argparse.Namespace) -> None:
    corpus = data.eegmmidb(options.eegmmidb)
    windows = data.load_windows(corpus, data.Pipeline())
    table, channels = windows.table, windows.pipeline.preprocessing.channels
    X, y, groups = windows.take(table.index), table["label"].to_numpy(), table["subject"].to_numpy()
    for model in ("tangent", "temporal"):
        metrics, predicted = trained(corpus, model=model)[0], y.copy()
        for fold in metrics["folds"]:
            test = np.isin(groups, fold["test_subjects"])
            classifier = Classifier(model, 160, channels).fit(X[~test], y[~test], groups[~test])
            predicted[test] = classifier.predict(X[test], groups[test])
        score = balanced_accuracy_score(y, predicted)
        print(f"{model}: train {metrics['balanced_accuracy']:.3f}, Classifier {score:.3f}")


def numbers(options: argparse.Namespace) -> None:
    entries = data.read_manifest(options.dementia).entries
    for target in ("mmse", "age", "noise", "mmse of the patients"):
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            chosen = [e for e in entries if e.label != "control" or "patients" not in target]
            chosen = [replace(e, columns={**e.columns, "noise": rng.normal()}) for e in chosen]
            m = trained(chosen, experiment="cohort", target=target.split()[0], seed=seed)[0]
            low, high = m["r2_interval"]
            print(
                f"{target}, seed {seed}: R2 {m['r2']:.3f} ({low:.2f} to {high:.2f}), error "
                f"{m['mae']:.2f} beside {m['mae_of_mean']:.2f}, r {m['pearson_r']:.2f}, within "
                f"groups {m['within_groups']['label']['pearson_r']:.2f}"
            )


def through_amplifier(entry: data.Entry, gains: np.ndarray, tilt: float) -> data.Entry:
    recording = entry.read()
    hz = np.fft.rfftfreq(recording.data.shape[1], 1 / recording.sfreq)
    spectrum = np.fft.rfft(recording.data) * (hz.clip(1) / 10) ** tilt * gains[:, None]
    return replace(entry, source=replace(recording, data=np.fft.irfft(spectrum)))


def sites(options: argparse.Namespace) -> None:
    entries = data.read_manifest(options.dementia / "alzheimer_control.csv").entries
    cv = {"protocol": "groups", "group": "site", "align": True}
    for differ in (False, True):
        scores = []
        for seed in range(5):
            rng, by_site = np.random.default_rng(seed), []
            gains = rng.lognormal(0, 0.05, (len(TILTS), 19))
            order = sorted(rng.permutation(len(entries)), key=lambda k: entries[k].label)
            for place, k in enumerate(order):
                site = place % len(TILTS)
                entry = replace(entries[k], columns={"site": site})
                by_site.append(
                    through_amplifier(entry, gains[site], TILTS[site]) if differ else entry
                )
            m = trained(by_site, experiment="cohort", cv=cv)[0]
            scores.append([m[name]["balanced_accuracy"] for name in ("uncalibrated", "calibrated")])
        plain, aligned = np.mean(scores, 0)
        print(f"amplifiers {'differ' if differ else 'alike'}: {plain:.3f}, aligned {aligned:.3f}")


def unfamiliar(options: argparse.Namespace) -> None:
    cohorts = {
        "dementia": data.read_manifest(options.dementia),
        "eegmat": data.eegmat(options.eegmat),
        "eegmmidb": data.eegmmidb(options.eegmmidb, task="imagined"),
    }
    settings = {
        "model": "band_power",
        "preprocess": {"sfreq": 160, "skew": False},
        "calibrate": False,
    }

    def marks(known: Any, new: Any) -> list[bool]:
        model = trained(known, cv={"folds": 0}, **settings)[1]
        return model.predict(new).groupby("file")["unfamiliar"].first().tolist()

    for name, corpus in cohorts.items():
        held_out = []
        for seed in SEEDS:
            subjects = np.random.default_rng(seed).permutation(corpus.subjects)
            for test in np.array_split(subjects, FOLDS):
                known = [entry for entry in corpus.entries if entry.subject not in test]
                held_out += marks(known, [e for e in corpus.entries if e.subject in test])
        others = {key: np.mean(marks(corpus, c)) for key, c in cohorts.items() if key != name}
        rates = {"held out": np.mean(held_out), **others}
        print(f"trained on {name}:", ", ".join(f"{key} {rate:.0%}" for key, rate in rates.items()))


def main() -> None:
    parts = {part.__name__: part for part in (estimator, numbers, sites, unfamiliar)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("eegmmidb", "eegmat", "dementia"):
        parser.add_argument(f"--{name}", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    logging.getLogger("eegtorch").setLevel(logging.ERROR)
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
