"""Small corpora with a planted effect, and settings that train on them in a second."""

import mne
import numpy as np
import pandas as pd

from eegtorch.data import Corpus, Entry, Event, Pipeline, Recording, Windowing
from eegtorch.workflows import CrossValidation, Fitting, train

CHANNELS = ["C3", "Cz", "C4", "Pz"]
SFREQ = 64.0
PIPELINE = Pipeline(windowing=Windowing(duration=2))
MODEL = {"name": "tangent", "bands": ["alpha"]}


def recording(rng, coupled, name, sfreq=SFREQ, effect=1.0):
    """2 s trials; in each, the channel given by `coupled` shares a rhythm with Cz."""
    n = int(2 * sfreq)
    x = rng.normal(size=(len(coupled), 4, n)) * (sfreq / SFREQ) ** 0.5
    for trial, channel in zip(x, coupled, strict=True):
        trial[[1, channel]] += effect * np.sin(
            20 * np.pi * np.arange(n) / sfreq + rng.uniform(0, 7)
        )
    events = tuple(Event(2.0 * k, 2.0, CHANNELS[c]) for k, c in enumerate(coupled))
    return Recording(np.concatenate(list(x), 1) * 1e-5, sfreq, CHANNELS, events, name)


def cued(subjects=6, *, seed=0, cues=None, **options):
    rng, cues = np.random.default_rng(seed), cues or {"C3": "right", "C4": "left"}
    entries = [
        Entry(
            recording(rng, rng.permutation([0, 2] * 10), f"s{s}r{r}", **options),
            f"s{s}",
            None,
            cues,
        )
        for s in range(subjects)
        for r in range(2)
    ]
    return Corpus(
        entries,
        "tiny",
        mirror_classes=dict(zip(cues.values(), reversed(cues.values()), strict=True)),
    )


def trials(subjects=5, count=20):
    """X, y and groups. The class says whether C3 or C4 shares a rhythm with Cz."""
    rng = np.random.default_rng(0)
    coupled = np.concatenate([rng.permutation([0, 2] * (count // 2)) for _ in range(subjects)])
    X = recording(rng, coupled, "").data.reshape(4, len(coupled), -1).swapaxes(0, 1)
    return X.copy(), coupled - 1, np.arange(len(X)) // count


def epochs(X, y, tmin=0.0, sfreq=SFREQ, **metadata):
    names, codes = np.unique(y, return_inverse=True)
    events = np.c_[1000 * np.arange(1, len(X) + 1), 0 * codes, codes + 1]
    ids = {str(name): k + 1 for k, name in enumerate(names)}
    info, table = (
        mne.create_info(CHANNELS, sfreq, "eeg"),
        pd.DataFrame(metadata) if metadata else None,
    )
    return mne.EpochsArray(X, info, events, tmin, ids, metadata=table, verbose="error")


def cohort(subjects=10):
    rng = np.random.default_rng(0)
    entries = [
        Entry(recording(rng, [2 * (s % 2)] * 12, f"s{s}"), f"s{s}", ["ET", "PD"][s % 2])
        for s in range(subjects)
    ]
    return Corpus(entries, "tiny cohort", simulated=True)


def run(corpus, out, *, cv=None, fit=None, **options):
    fitting = Fitting(**{"epochs": 4, "finish_epochs": 2, "batch_size": 16, **(fit or {})})
    folds = CrossValidation(**{"folds": 2, **(cv or {})})
    quick = {"model": MODEL, "pipeline": PIPELINE, "ablations": 0}
    return train(corpus, out, cv=folds, fit=fitting, **quick | options)


HEAD = ["Fp1", "Fp2", "F7", "F8", "C3", "C4", "O1", "O2"]


def patient(rng, seconds=24, sfreq=128.0, alpha=10.0):
    """Microvolts of HEAD: a 1/f background, and an occipital rhythm at `alpha` Hz."""
    n = round(seconds * sfreq)
    hz = np.fft.rfftfreq(n, 1 / sfreq)
    peak = 6 * np.exp(-0.5 * ((hz - alpha) / 0.7) ** 2) * (np.arange(8) >= 6)[:, None]
    spectrum = np.fft.rfft(rng.normal(size=(8, n))) * np.sqrt((1 + peak) / (1 + hz))
    return 40 * rng.lognormal(0, 0.1) * np.fft.irfft(spectrum, n)


def entry(microvolts, subject, label, sfreq=128.0, eog=None, **more):
    name = f"{subject} {more.get('condition') or ''}"
    return Entry(
        Recording(1e-6 * microvolts, sfreq, HEAD, (), name, eog=eog), subject, label, **more
    )
