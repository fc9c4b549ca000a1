"""Simulated people with one label a recording: a tremor cohort, and rest against arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from eegtorch._channels import TEN_TWENTY, positions
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._recording import Recording
from eegtorch.data._simulation.parts import VOLTS, sample_count, volume_conduction

Truth = list[dict[str, Any]]  # What was planted, a row an entry.

_SFREQ = 256.0
_TREMOR_BAND = (7.0, 10.0)
_TREMOR_CONDITIONS = ("rest", "one_arm", "both_arms")
_SEPARATION = 2.3  # Between the groups' mean couplings, in SDs over subjects.
_BLINKS_A_SECOND, _BLINK_SECONDS, _BLINK_HEIGHT = 0.15, 0.07, 8.0


class _Coupling(NamedTuple):
    """Within ``band``, each source takes its ``share`` of power from one common rhythm."""

    band: tuple[float, float]
    share: np.ndarray | float


@dataclass(frozen=True)
class _Person:
    mixing: np.ndarray
    lags: np.ndarray
    slope: float
    alpha_frequency: float
    alpha_power: float

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "_Person":
        # The common rhythm travels from the back of the head to the front.
        lags = -0.9 * positions(TEN_TWENTY)[:, 1] + rng.normal(0, 0.15, len(TEN_TWENTY))
        slope, alpha = rng.normal(1.3, 0.1), rng.uniform(10.0, 11.5)
        return cls(volume_conduction(rng, 0.25), lags, slope, alpha, rng.lognormal(1.3, 0.4))


def _blinks(rng: np.random.Generator, times: int) -> np.ndarray:
    seconds, points = np.arange(times) / _SFREQ, positions(TEN_TWENTY)
    peaks = rng.uniform(0, seconds[-1], rng.poisson(_BLINKS_A_SECOND * seconds[-1]))
    course = np.zeros(times)
    for peak in peaks:
        near = abs(seconds - peak) < 5 * _BLINK_SECONDS
        course[near] += np.exp(-0.5 * ((seconds[near] - peak) / _BLINK_SECONDS) ** 2)
    return _BLINK_HEIGHT * np.exp(-((points - [0, 1, 0]) ** 2).sum(1) / 0.5)[:, None] * course


def _recording(
    rng: np.random.Generator,
    person: _Person,
    couplings: Sequence[_Coupling],
    alpha_gain: float,
    times: int,
    name: str,
) -> Recording:
    """1/f sources with an alpha peak, coupled in bands, mixed, with sensor noise and blinks."""
    frequency = np.fft.rfftfreq(times, 1 / _SFREQ)
    noise = rng.standard_normal((len(TEN_TWENTY) + 1, 2 * len(frequency))).view(complex)
    common, sources = noise[0], noise[1:]
    for (fmin, fmax), share in couplings:
        inside, part = (fmin <= frequency) & (frequency < fmax), np.reshape(share, (-1, 1))
        delayed = np.exp(1j * person.lags)[:, None] * common[inside]
        sources[:, inside] = np.sqrt(1 - part) * sources[:, inside] + np.sqrt(part) * delayed
    posterior = expit(-4 * positions(TEN_TWENTY)[:, 1:2])
    peak = np.exp(-0.5 * ((frequency - person.alpha_frequency) / 0.8) ** 2)
    background = (frequency > 0) * (1 + frequency) ** -person.slope
    power = background * (1 + alpha_gain * person.alpha_power * (0.3 + 2 * posterior) * peak)
    scale = times / (2 * np.sqrt(background.sum()))  # The background has an SD of 1.
    data = person.mixing @ np.fft.irfft(sources * (scale * np.sqrt(power)), times)
    data += 0.15 * rng.standard_normal(data.shape) + _blinks(rng, times)
    return Recording(VOLTS * data, _SFREQ, list(TEN_TWENTY), name=name)


def tremor_cohort(
    rng: np.random.Generator, subjects: int | None, effect: float, seconds: float | None
) -> tuple[Corpus, Truth]:
    """Alternately ET and PD. The groups differ only in their mean 7-10 Hz coupling."""
    times = sample_count(32 if seconds is None else seconds, _SFREQ)
    entries, truth = [], []
    for number in range(1, (subjects or 30) + 1):
        subject, label = f"sim{number:02}", "ET" if number % 2 else "PD"
        person = _Person.drawn(rng)
        trait = rng.normal() + effect * _SEPARATION * (label == "PD")
        # Other bands are coupled too, by amounts that say nothing of the group.
        others = [
            _Coupling(band, expit(rng.normal(-2.5, 0.5))) for band in ((4, 7), (10, 13), (13, 30))
        ]
        for condition in _TREMOR_CONDITIONS:
            share = float(expit(-1.8 + 0.7 * (trait + rng.normal(0, 0.25))))
            couplings = [_Coupling(_TREMOR_BAND, share), *others]
            alpha_gain = 1.0 if condition == "rest" else 0.7
            recording = _recording(
                rng, person, couplings, alpha_gain, times, f"{subject}_{condition}"
            )
            entries.append(Entry(recording, subject, label, condition=condition))
            truth.append({"fmin": _TREMOR_BAND[0], "fmax": _TREMOR_BAND[1], "coupling": share})
    return Corpus(tuple(entries), "simulated tremor cohort", ("ET", "PD"), simulated=True), truth


def arithmetic_cohort(
    rng: np.random.Generator, subjects: int | None, effect: float, seconds: float | None
) -> tuple[Corpus, Truth]:
    """Arithmetic weakens alpha and couples frontal theta, in some people more than in others."""
    times = sample_count(60 if seconds is None else seconds, _SFREQ)
    frontal = expit(5 * positions(TEN_TWENTY)[:, 1])
    classes, entries, truth = ("rest", "arithmetic"), [], []
    for number in range(1, (subjects or 16) + 1):
        subject, person = f"sim{number:02}", _Person.drawn(rng)
        resting, response = rng.normal(-2.0, 0.5), effect * rng.normal(1.0, 0.4)
        for label in classes:
            load = response * (label == "arithmetic") + rng.normal(0, 0.15)
            share, alpha_gain = float(expit(resting + 0.9 * load)), float(np.exp(-0.4 * load))
            couplings = [_Coupling((4, 8), share * frontal)]
            recording = _recording(rng, person, couplings, alpha_gain, times, f"{subject}_{label}")
            entries.append(Entry(recording, subject, label, condition=label))
            truth.append({"fmin": 4.0, "fmax": 8.0, "coupling": share, "alpha_gain": alpha_gain})
    return Corpus(tuple(entries), "simulated mental arithmetic", classes, simulated=True), truth
