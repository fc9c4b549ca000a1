"""Simulated data sets, for the demo and for tests. No figure from them says anything of people."""

import numpy as np

from eegtorch._channels import TEN_TWENTY
from eegtorch._checks import check_choice, check_count, check_number
from eegtorch._errors import InputError
from eegtorch.data._corpus import MIRRORED_HANDS, Corpus, Entry
from eegtorch.data._recording import Event, Recording
from eegtorch.data._simulation.cohorts import Truth, arithmetic_cohort, tremor_cohort
from eegtorch.data._simulation.parts import VOLTS, generator, volume_conduction

_SFREQ = 160.0
_TRIAL_SECONDS = 4
_CUES = {"T0": "rest", "T1": "left", "T2": "right"}


def _rhythm(rng: np.random.Generator, times: int, centre: float) -> np.ndarray:
    frequency = np.fft.fftfreq(times, 1 / _SFREQ)
    z = np.fft.ifft(np.fft.fft(rng.normal(size=times)) * (abs(frequency - centre) < 2))
    return z / z.real.std()


def _motor_run(
    rng: np.random.Generator, mixing: np.ndarray, mu: float, effect: float, name: str
) -> Recording:
    """Moving a hand weakens the opposite motor rhythm and couples it to the frontal cortex."""
    cues = rng.permutation(np.repeat(list(_CUES), 10))
    times = int(len(cues) * _TRIAL_SECONDS * _SFREQ)
    pink = (
        np.fft.rfft(rng.normal(size=(len(mixing), times))) / np.arange(20, times // 2 + 21) ** 0.5
    )
    sources = np.fft.irfft(pink, times)
    sources /= sources.std()
    for cue, motor, frontal in (("T1", "C4", "F4"), ("T2", "C3", "F3")):
        active = np.repeat(
            effect * (cues == cue) * rng.uniform(0, 1, len(cues)), times // len(cues)
        )
        rhythm = _rhythm(rng, times, mu)
        sources[TEN_TWENTY.index(motor)] += rhythm.real * (1 - 0.4 * active)
        sources[TEN_TWENTY.index(frontal)] += 0.5 * rhythm.imag * active
    events = tuple(Event(k * _TRIAL_SECONDS, _TRIAL_SECONDS, str(c)) for k, c in enumerate(cues))
    return Recording(VOLTS * mixing @ sources, _SFREQ, list(TEN_TWENTY), events, name)


def _motor_cohort(
    rng: np.random.Generator, subjects: int | None, effect: float, seconds: float | None
) -> tuple[Corpus, Truth]:
    if seconds is not None:
        raise InputError("A simulated motor run is always 30 trials long; leave seconds out.")
    entries, truth = [], []
    for number in range(1, (subjects or 8) + 1):
        mixing = volume_conduction(rng, 0.4)
        mu, subject = rng.uniform(9.5, 11.5), f"sim{number:02}"
        for run in (1, 2):
            recording = _motor_run(rng, mixing, mu, effect, f"{subject}_run{run}")
            entries.append(Entry(recording, subject, cue_labels=_CUES))
            truth.append({"fmin": mu - 2, "fmax": mu + 2})
    classes = tuple(_CUES.values())
    mirror = {name: MIRRORED_HANDS.get(name, name) for name in classes}
    return Corpus(tuple(entries), "simulated motor imagery", classes, True, mirror), truth


TASKS = {
    "motor_imagery": _motor_cohort,
    "stress": arithmetic_cohort,
    "pd_et": tremor_cohort,
    "cohort": tremor_cohort,
}


def simulated_with_truth(
    task: str,
    *,
    subjects: int | None = None,
    seed: int = 0,
    effect: float = 1.0,
    seconds: float | None = None,
) -> tuple[Corpus, Truth]:
    check_choice("data.task", task, TASKS)
    if subjects is not None:
        check_count("subjects", subjects, 1)
    check_number("effect", effect)
    return TASKS[task](generator(seed), subjects, effect, seconds)


def simulated(
    task: str = "motor_imagery",
    *,
    subjects: int | None = None,
    seed: int = 0,
    effect: float = 1.0,
    seconds: float | None = None,
) -> Corpus:
    """Simulate a labelled corpus in memory, on the 19 channels of the 10-20 system.

    Each subject has a volume conduction and rhythms of their own.

    Parameters
    ----------
    task : {"motor_imagery", "stress", "pd_et", "cohort"}
        ``"motor_imagery"`` has two runs a subject at 160 Hz, each of 30 cued trials of 4 s; a hand
        weakens the opposite motor rhythm and couples it to a frontal channel. ``"stress"`` has
        rest and arithmetic at 256 Hz; arithmetic weakens alpha and couples frontal theta.
        ``"pd_et"`` has two groups in three conditions at 256 Hz; PD has more coupling at 7-10 Hz.
        ``"cohort"`` is a second name for it.
    subjects : int, optional
        How many; by default 8, 16 and 30 for the three tasks.
    seed : int
        Fixes all that is random.
    effect : float
        Scales the difference between the classes: at 0 there is none.
    seconds : float, optional
        The length of a ``"stress"`` (60) or ``"pd_et"`` (32) recording.

    Returns
    -------
    Corpus
        Marked as simulated.

    Notes
    -----
    The differences are planted, so no score on these data says anything about people.

    Examples
    --------
    >>> from eegtorch.data import simulated
    >>> corpus = simulated("pd_et", subjects=2, seconds=4)
    >>> corpus.classes, len(corpus.entries), corpus.entries[0].read().data.shape
    (('ET', 'PD'), 6, (19, 1024))
    """
    corpus, _ = simulated_with_truth(
        task, subjects=subjects, seed=seed, effect=effect, seconds=seconds
    )
    return corpus
