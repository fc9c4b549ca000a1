"""Models with random weights, and recordings on disk that fit them."""

import mne
import numpy as np
import torch

from eegtorch.data import Pipeline, Preprocessing, Windowing
from eegtorch.models import NetworkSpec, TrainedModel, build

CHANNELS = ("C3", "Cz", "C4", "Pz")
CLASSES = ("rest", "left", "right")
COLUMNS = [f"p_{name}" for name in CLASSES]
SFREQ = 128.0


def random_model(
    architecture="tangent",
    options=None,
    *,
    channels=CHANNELS,
    sfreq=SFREQ,
    duration=2.0,
    label_level="window",
    calibrated=True,
    seed=0,
    **preprocessing,
):
    """Its probabilities depend on the window and on the calibration, and do not saturate."""
    spec = NetworkSpec(
        architecture=architecture,
        options=options or {},
        ch_names=channels,
        sfreq=sfreq,
        n_times=round(duration * sfreq),
        classes=CLASSES,
    )
    torch.manual_seed(seed)
    networks = [build(spec, calibrated=bool(k)).eval() for k in range(1 + calibrated)]
    noise = 1e-5 * torch.randn(12, spec.n_channels, spec.n_times)
    with torch.no_grad():
        for network in networks:
            for parameter in network.parameters():
                if not parameter.any():
                    parameter.normal_(0, 0.1)
            network.keep_calibration(network.calibrate(network.summarize(noise))[0])
    pipeline = Pipeline(
        Preprocessing(channels=channels, sfreq=sfreq, **preprocessing),
        Windowing(duration=duration, cues=("T0", "T1", "T2")),
    )
    second = networks[1] if calibrated else None
    return TrainedModel(networks[0], second, pipeline.to_dict(), label_level).eval()


def mixed_noise(seconds, seed, *, channels=CHANNELS, sfreq=SFREQ):
    """(channels, times) in volts, with a mixing of its own for each seed."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(len(channels)) + 0.2 * rng.normal(size=(len(channels),) * 2)
    return 1e-5 * mixing @ rng.normal(size=(len(channels), round(seconds * sfreq)))


def write_recording(path, seconds, seed, *, channels=CHANNELS, sfreq=SFREQ, cues=(), data=None):
    """An EDF or FIF file, by the path's ending. ``cues`` holds (onset, name) pairs."""
    if data is None:
        data = mixed_noise(seconds, seed, channels=channels, sfreq=sfreq)
    raw = mne.io.RawArray(data, mne.create_info(list(channels), sfreq, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([cue[0] for cue in cues], 0, [cue[1] for cue in cues]))
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".fif":
        raw.save(path, fmt="double", overwrite=True, verbose="error")
    else:
        raw.export(path, overwrite=True, verbose="error")
    return path
