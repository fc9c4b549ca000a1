"""Score eegtorch's models, their ablations and the peers on the same held-out subjects.

    python experiments/classifiers.py --eegmmidb DIR --eegmat DIR --out runs/classifiers

Finished cells are kept in --out, so the command can be stopped and run again. --rows picks rows
by a regular expression.
"""

import argparse
import json
import re
from pathlib import Path

import numpy as np
import peer_classifiers as peers

from eegtorch import data
from eegtorch.commands._main import main as eegtorch
from eegtorch.data._windowing.splits import make_folds
from eegtorch.stats import classification_scores

TASKS = ("executed", "imagined", "stress")
FOLDS = {"executed": 4, "imagined": 4, "stress": 6}
OURS = {
    "default": [],
    "temporal, connectivity and power only": ["model=temporal", "model.wave=0"],
    "tangent": ["model=tangent"],
    "tangent, without connectivity": ["model=tangent", "model.pairs=false"],
    "multiband": ["model=multiband"],
    "multiband, filters and bands frozen": ["model=multiband", "model.learn=false"],
    "band_power": ["model=band_power"],
    "published": ["model=published"],
}
PEERS = {
    "EEGNet": peers.eegnet,
    "pyRiemann tangent space, 8-30 Hz": peers.riemann,
    "CSP and LDA, 8-30 Hz": peers.csp_lda,
    **{
        f"absCPCC 13-30 Hz, {name}": peers.published_baseline(name)
        for name in ("logistic", "svm", "knn", "tree")
    },
}


def score_ours(task: str, root: Path, overrides: list[str], out: Path) -> dict[str, float]:
    if not (out / "metrics.json").exists():
        experiment = ["experiment=motor_imagery", "data=eegmmidb", f"data.task={task}"]
        experiment.append("preprocess.skew=false")
        if task == "stress":
            experiment = ["experiment=stress", "data=eegmat"]
        settings = [f"data.root={root}", f"cv.folds={FOLDS[task]}", f"out={out}", "resume=true"]
        settings.append(f"cache={out.parents[1] / 'cache'}")
        settings += ["ablations=0"] if overrides else []
        if eegtorch(["train", *experiment, *settings, *overrides]):
            raise SystemExit(1)
    metrics = json.loads((out / "metrics.json").read_text())
    if not overrides:
        controls = {k: own["balanced_accuracy"] for k, own in metrics["controls"].items()}
        print(task, "controls:", controls, flush=True)
    return {name: metrics[name]["balanced_accuracy"] for name in ("uncalibrated", "calibrated")}


def score_peer(task: str, root: Path, peer: peers.Peer, out: Path) -> dict[str, float]:
    path = out.with_suffix(".json")
    if path.exists():
        return json.loads(path.read_text())
    corpus = data.eegmat(root) if task == "stress" else data.eegmmidb(root, task=task)
    windows = data.load_windows(corpus, data.Pipeline(data.Preprocessing(sfreq=160, skew=False)))
    table, raw = windows.table, windows.take(np.arange(len(windows)))
    labels = table["label"].map(corpus.classes.index).to_numpy(np.int64)
    subjects, scores = table["subject"].to_numpy(), {}
    for name, x in (("uncalibrated", raw), ("calibrated", peers.aligned(raw, subjects, peer, 160))):
        probabilities = np.empty((len(x), len(corpus.classes)))
        for train, test in make_folds(table, "subjects", FOLDS[task], 0):
            probabilities[test] = peer(x[train], labels[train], x[test], 160)
        scores[name] = classification_scores(labels, probabilities, subjects)["balanced_accuracy"]
        print(task, out.name, name, scores[name], flush=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(scores))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--eegmmidb", type=Path, required=True)
    parser.add_argument("--eegmat", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/classifiers"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--rows", default="")
    options = parser.parse_args()
    lines = [f"| model | {' | '.join(options.tasks)} |", "|---" * (len(options.tasks) + 1) + "|"]
    for row in filter(re.compile(options.rows).search, [*OURS, *PEERS]):
        cells = []
        for task in options.tasks:
            root = options.eegmat if task == "stress" else options.eegmmidb
            out = options.out / task / re.sub(r"\W+", "_", row)
            if row in OURS:
                scores = score_ours(task, root, OURS[row], out)
            else:
                scores = score_peer(task, root, PEERS[row], out)
            cells.append(f"{scores['uncalibrated']:.3f} / {scores['calibrated']:.3f}")
        lines.append(f"| {row} | {' | '.join(cells)} |")
    print("Balanced accuracy by window, uncalibrated / calibrated\n", *lines, sep="\n")


if __name__ == "__main__":
    main()
