"""How often each p-value is 0.05 or less when there is nothing to find, on real EEG.

    python experiments/false_positives.py --eegmmidb DIR --eegmat DIR

For connectivity, each channel comes from another person of eegmmidb. For compare and train,
eegmat's resting recordings are dealt into groups at random, or cut into parts in a random order.
A rate is the share of the tests; for a corrected p, the share of the runs with any.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch import data
from eegtorch.workflows import CrossValidation, compare, connectivity, train

ALPHA, SFREQ, SURROGATES = 0.05, 100, 499
CHANNELS = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
BANDS = ["delta", "alpha", "beta"]
People = list[data.Recording]
Lengths = tuple[int, ...]
Rates = dict[str, float]


def each(p: pd.Series) -> float:
    return float((p.dropna() <= ALPHA).mean())


def some(p: pd.Series) -> float:
    return float((p <= ALPHA).any())


def unrelated(
    people: People, rng: np.random.Generator, seconds: int = 30, **settings: Any
) -> Rates:
    """One site of different people, each at another time."""
    length, site = round(seconds * people[0].sfreq), rng.integers(len(people[0].data))
    rows = [people[k].data[site] for k in rng.permutation(len(people))[: len(CHANNELS)]]
    starts = [rng.integers(len(row) - length + 1) for row in rows]
    x = np.stack([row[start : start + length] for row, start in zip(rows, starts, strict=True)])
    settings |= {"surrogates": SURROGATES}
    settings |= {"measure": ["wpli", "plv"], "bands": BANDS, "seed": int(rng.integers(2**31))}
    found = connectivity(data.Recording(x, people[0].sfreq, CHANNELS), **settings)
    families = found.pairs.groupby(["measure", "onset"])
    rates = {"p": each(found.pairs["p"])}
    rates |= {key: each(families[key].min()) for key in ("p_fdr", "p_max")}
    phase = () if found.phase is None else ("p_rayleigh", "p_hodges_ajne", "p_rao")
    return rates | {key: each(found.phase[key]) for key in phase}


def compared(entries: list[data.Entry], rng: np.random.Generator, **settings: Any) -> Rates:
    settings |= {"measure": ["wpli", "plv", "power"], "bands": BANDS, "graphs": True}
    seed = int(rng.integers(2**31))
    found = compare(entries, correction="network", permutations=199, seed=seed, **settings)
    tests, markers = found.tests, found.markers
    rates = {"p": each(tests["p"]), "markers p": each(markers["p"])}
    rates |= {key: some(tests[key]) for key in ("p_fdr", "p_max", "p_network")}
    rates |= {f"markers {key}": some(markers[key]) for key in ("p_fdr", "p_max")}
    if found.post_hoc is not None:
        by_marker = found.post_hoc[found.post_hoc["channel"] == ""].groupby("feature")
        rates["p_holm"] = each(by_marker["p_holm"].min())
    if "p_without_outliers" in tests:
        rates["p_without_outliers"] = each(tests["p_without_outliers"])
    return rates


def part(person: data.Recording, start: float, seconds: float) -> data.Recording:
    first = round(start * person.sfreq)
    return replace(person, data=person.data[:, first : first + round(seconds * person.sfreq)])


def dealt(people: People, rng: np.random.Generator, seconds: Lengths) -> list[data.Entry]:
    """A group for each length, and a score that is pure chance."""
    return [
        data.Entry(
            part(people[who], 0, seconds[k % len(seconds)]),
            str(who),
            "abc"[k % len(seconds)],
            columns={"score": rng.integers(30)},
        )
        for k, who in enumerate(rng.permutation(len(people)))
    ]


def groups(
    people: People, rng: np.random.Generator, seconds: Lengths = (15, 15), **settings: Any
) -> Rates:
    return compared(dealt(people, rng, seconds), rng, **settings)


def parts(
    people: People, rng: np.random.Generator, seconds: Lengths = (25, 25), **settings: Any
) -> Rates:
    """Each person's recording gives every condition, in an order of their own."""
    entries = []
    for who, person in enumerate(people):
        start = 0
        for k in rng.permutation(len(seconds)):
            entries.append(data.Entry(part(person, start, seconds[k]), str(who), "abc"[k]))
            start += seconds[k]
    return compared(entries, rng, **settings)


def confounded(people: People, rng: np.random.Generator) -> Rates:
    """The groups follow the covariate, which is the size of each person's later signal."""
    sizes = np.array([np.log(np.diff(part(person, 30, 15).data).std()) for person in people])
    leaning = (sizes - sizes.mean()) / sizes.std() + rng.normal(size=len(people))
    entries = [
        data.Entry(part(person, 0, 15), str(k), "ab"[int(high)], columns={"size": sizes[k]})
        for k, (person, high) in enumerate(zip(people, leaning > np.median(leaning), strict=True))
    ]
    return compared(entries, rng, covariates=["size"])


def trained(people: People, rng: np.random.Generator) -> Rates:
    cv, seed = CrossValidation(folds=2, repeats=1, permutations=19), int(rng.integers(2**31))
    with tempfile.TemporaryDirectory() as folder:
        entries, quick = dealt(people, rng, (8, 8)), {"controls": False, "ablations": 0}
        metrics = train(entries, Path(folder, "run"), model="cohort", cv=cv, seed=seed, **quick)
    return {"p": float(metrics["permutation_test"]["p"] <= ALPHA)}


OVERLAPPING = data.Windowing(duration=4, step=1)
Case = Callable[[People, np.random.Generator], Rates]
OF_CONNECTIVITY: dict[str, Case] = {
    "unrelated people, 30 s": unrelated,
    "unrelated people, overlapping windows": partial(unrelated, seconds=10, windowing=OVERLAPPING),
    "surrogate_method=phase": partial(unrelated, surrogate_method="phase", phase=False),
}
OF_GROUPS: dict[str, Case] = {
    "shuffled labels": partial(groups, drop_outliers=True),
    "three shuffled labels": partial(groups, seconds=(15, 15, 15)),
    "a shuffled score": partial(groups, score="score"),
    "labels that follow a covariate": confounded,
    "groups of 45 s and 15 s": partial(groups, seconds=(45, 15)),
    "halves of one recording": parts,
    "halves, by the sign test": partial(parts, test="sign"),
    "thirds of one recording": partial(parts, seconds=(15, 15, 15)),
    "parts of 45 s and 15 s": partial(parts, seconds=(45, 15)),
    "parts of 12 s and 5 s, overlapping windows": partial(
        parts, seconds=(12, 5), windowing=OVERLAPPING
    ),
    "equal_lengths=false": partial(parts, seconds=(45, 15), equal_lengths=False),
    "train, shuffled labels": trained,
}


def rates(case: Case, people: People, runs: int, seed: int = 0) -> pd.DataFrame:
    """Each p-value's ``rate``, and its standard ``error`` over the runs."""
    rng = np.random.default_rng(seed)
    found = pd.DataFrame([case(people, rng) for _ in range(runs)])
    return pd.DataFrame({"rate": found.mean(), "error": found.sem()})


def resting(entries: list[data.Entry], seconds: int) -> People:
    steps = data.Preprocessing(channels=CHANNELS, sfreq=SFREQ)
    people = [part(data.preprocess(entry.read(), steps), 0, seconds) for entry in entries]
    return [replace(person, events=()) for person in people]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--eegmmidb", type=Path, required=True)
    parser.add_argument("--eegmat", type=Path, required=True)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    options = parser.parse_args()
    logging.getLogger("eegtorch").setLevel(logging.ERROR)
    moving = list(data.eegmmidb(options.eegmmidb, task="executed").entries[::3])
    at_rest = [entry for entry in data.eegmat(options.eegmat).entries if entry.label == "rest"]
    for cases, people in (
        (OF_CONNECTIVITY, resting(moving, 118)),
        (OF_GROUPS, resting(at_rest, 60)),
    ):
        for seed, (name, case) in enumerate(cases.items()):
            if options.only in name:
                runs = options.runs // (2 if case is trained else 1)  # it is by far the slowest
                found = 100 * rates(case, people, runs, seed)
                cells = [f"{p} {rate:.1f} ± {error:.1f}" for p, rate, error in found.itertuples()]
                print(f"{name}, in %: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
