"""How often the controls raise an alarm, and a cohort is called separable, on shuffled labels.

    python experiments/false_alarms.py --eegmat DIR

The recordings are eegmat's 36 at rest, dealt at random into two groups.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch

from eegtorch import data
from eegtorch.workflows import CrossValidation, Fitting
from eegtorch.workflows._training.cohort import CohortLearner, SubjectStore
from eegtorch.workflows._training.feature_store import Summaries
from eegtorch.workflows._training.fit import Fitter
from eegtorch.workflows._training.logs import Logs
from eegtorch.workflows._training.model_choice import network_spec
from eegtorch.workflows._training.scoring.controls import score_controls
from eegtorch.workflows._training.scoring.cross_validation import cross_validated_scores
from eegtorch.workflows._training.scoring.held_out import ABOVE_CHANCE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--eegmat", type=Path, required=True)
    parser.add_argument("--shuffles", type=int, default=60)
    options, cv, scratch = (
        parser.parse_args(),
        CrossValidation(repeats=5),
        Path(tempfile.gettempdir()),
    )
    resting = [entry for entry in data.eegmat(options.eegmat).entries if entry.label == "rest"]
    corpus = data.Corpus(
        [data.Entry(e.source, e.subject, "ab"[k % 2], stop=e.stop) for k, e in enumerate(resting)]
    )
    pipeline = data.Pipeline(data.Preprocessing(sfreq=160))
    windows, signs = data.load_with_signs(corpus, pipeline, None, None, True)
    fitter = Fitter(Fitting(), {}, 0, Logs(None, scratch), torch.device("cpu"))
    store = SubjectStore(Summaries(corpus, windows, False, fitter.device, scratch))
    learner = CohortLearner(store, network_spec("cohort", windows.pipeline, corpus), fitter)
    found = []
    for seed in range(options.shuffles):
        table = data.shuffled_labels(windows.table, "subject", seed)
        folds = cv.split(table, seed)
        metrics, predictions = cross_validated_scores([learner], table, folds, cv, "b")
        controls = score_controls(
            signs, None, table, folds, store, learner.target, metrics, predictions
        )
        found.append(
            {
                "balanced accuracy": metrics["balanced_accuracy"],
                "confidence": metrics["probabilities"]["confidence"],
                "called separable": metrics["class_pairs"][0]["errors_above_chance"]
                >= ABOVE_CHANCE,
                "any alarm": any(control["alarm"] for control in controls.values()),
            }
        )
    for key in found[0]:
        print(f"{key}: {np.mean([own[key] for own in found]):.3f}")


if __name__ == "__main__":
    main()
