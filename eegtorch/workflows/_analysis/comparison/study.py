"""The settings of a comparison, and the published protocols."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from eegtorch._checks import (
    as_list,
    check_choice,
    check_count,
    check_number,
    check_switch,
    positive,
)
from eegtorch._errors import InputError
from eegtorch._settings import unused
from eegtorch.data import Preprocessing
from eegtorch.functional import MEASURES, Bands
from eegtorch.stats import METHODS, TESTS
from eegtorch.workflows._analysis.measuring import graph_names, measure_names, named_bands, of_pairs
from eegtorch.workflows._analysis.trials import Trials, as_trials
from eegtorch.workflows._shared.presets import preset, preset_names


@dataclass(frozen=True, kw_only=True)
class Study:
    """conf/compare.yaml explains each setting."""

    title: str | None = None
    measure: str | Sequence[str] = "wpli"
    bands: Bands = "default"
    ratios: Sequence[str] = ("beta/alpha",)
    graphs: bool | Sequence[str] = False
    density: float | None = None
    samples: int | None = None
    equal_lengths: bool = True
    debias: bool = True
    reliability: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)
    trials: Trials | Mapping[str, Any] | str | None = None
    rectify: bool | Sequence[str] = False
    by: str | None = None
    contrast: Sequence[str] | None = None
    paired: bool | None = None
    covariates: Sequence[str] = ()
    score: str | None = None
    test: str | None = None
    method: str = "auto"
    correction: str = "fdr"
    network_edge_p: float = 0.01
    family: str = "all"
    alpha: float = 0.05
    permutations: int = 5000
    drop_outliers: bool = False
    seed: int = 0
    noise: bool = False
    noise_bands: Bands = ((1, 3), (20, 60))
    noise_rms: float = 50.0

    def __post_init__(self) -> None:
        given = {key: value for key, value in self.options.items() if value is not None}
        object.__setattr__(self, "options", given)
        valid_options = [key for measure in MEASURES.values() for key in measure.options]
        for option in given:
            check_choice("option", option, dict.fromkeys([*valid_options, "symmetric"]))
        choices = {
            "by": ["label", "condition"],
            "test": TESTS,
            "method": METHODS,
            "correction": ["fdr", "max", "network", "none"],
            "family": ["all", "panel"],
        }
        for name, valid in choices.items():
            if getattr(self, name) is not None or name not in ("by", "test"):
                check_choice(name, getattr(self, name), valid)
        for name in ("paired", "drop_outliers", "noise", "equal_lengths", "debias", "reliability"):
            if getattr(self, name) not in (None, True, False):
                check_switch(name, getattr(self, name))
        for length in self.lengths if "n_per_seg" in given else ():
            check_count("options.n_per_seg", 2 if length is None else length, 2)
        check_count("samples", 2 if self.samples is None else self.samples, 2)
        check_count("permutations", self.permutations, 1)
        check_count("seed", self.seed, 0)
        check_number("alpha", self.alpha, 0, 1)
        positive("noise_rms", self.noise_rms or 0, "µV")
        if "cpcc" in self.measures:
            raise InputError("CPCC is complex and has no ranks; use abs_cpcc or im_cpcc.")
        check_number("network_edge_p", self.network_edge_p, 1e-12, 0.5)
        named_bands(self.bands)
        if (across := self.across) and (across.pairs is not None or across.seed is not None):
            raise InputError(
                "trials.pairs and trials.seed_channel choose the maps of connectivity. compare "
                "tests all pairs of preprocess.channels."
            )
        self._check_design()

    def _check_design(self) -> None:
        if self.contrast is not None and not (
            len(self.sides) == len(as_list(self.contrast)) >= (1 if self.score else 2)
        ):
            raise InputError(
                f"contrast takes two names or more, as [rest,task], not {self.contrast!r}."
            )
        if not self.graph_measures and self.density is not None:
            raise InputError("density= thins out graphs; add graphs=true.")
        if self.score and (self.test or self.paired):
            raise InputError("score= is a rank correlation; leave test= and paired= out.")

    def check_against(self, steps: Preprocessing) -> None:
        has_pairs = of_pairs(self.measures, self.options, steps)
        if not has_pairs and (self.graphs or self.correction == "network"):
            setting = "graphs" if self.graphs else "correction=network"
            raise InputError(f"{setting} needs a measure of pairs, such as wpli.")
        if self.noise and steps.source:
            raise InputError(
                "noise=true adds bursts to electrodes, which preprocess.source replaces; set "
                "noise=false."
            )

    def _without_effect(self) -> dict[str, list[str]]:
        """By the reason, the settings that the others leave nothing to do."""
        of_spectrum = set(self.measures) <= {"peak_frequency", "aperiodic_slope"}
        rules = [
            (
                "power_ratio" not in self.measures,
                "only the measure power_ratio takes them",
                ["ratios"],
            ),
            (
                of_spectrum,
                "options.peak_range and options.fit_range set the frequencies",
                ["bands"],
            ),
            (not self.has_coupling, "no measure is of coupling", ["debias"]),
            (not self.noise, "noise=false", ["noise_bands", "noise_rms"]),
            (self.correction != "network", "only correction=network takes it", ["network_edge_p"]),
        ]
        return {reason: keys for holds, reason, keys in rules if holds}

    def that_apply(self) -> dict[str, Any]:
        """For the report, which lists ``options`` and ``trials`` on their own."""
        left_out = {"options", "trials"}.union(*self._without_effect().values())
        return {key: value for key, value in vars(self).items() if key not in left_out}

    def warn_unused(self, has_predictors: bool, has_windows: bool) -> None:
        taken = {option for name in self.measures for option in MEASURES[name].options}
        if "window" in taken:
            taken.add("symmetric")
        left = [f"options.{option}" for option in self.options if option not in taken]
        unused(f"it is no option of {', '.join(self.measures)}", *left)
        for reason, keys in self._without_effect().items():
            unused(reason, *keys)
        if has_predictors:
            unused("with covariates or a score, there is one way to find p", "method")
        if has_windows:
            unused("the recordings are cut into windows", "samples")

    @property
    def across(self) -> Trials | None:
        return as_trials(self.trials, self.measures, self.options)

    @property
    def sides(self) -> list[str]:
        """The names in ``contrast``."""
        return (
            [] if self.contrast is None else list(dict.fromkeys(map(str, as_list(self.contrast))))
        )

    @property
    def covariate_names(self) -> list[str]:
        return [str(name) for name in as_list(self.covariates or [])]

    @property
    def graph_measures(self) -> list[str]:
        names = graph_names(self.graphs, self.density)
        # With as many edges, all have the same mean strength.
        return [name for name in names if name != "strength" or self.density is None]

    @property
    def measures(self) -> list[str]:
        return measure_names(self.measure)

    @property
    def has_coupling(self) -> bool:
        return any(MEASURES[name].is_coupling for name in self.measures)

    @property
    def lengths(self) -> list[int | None]:
        """The segment lengths that the analysis is repeated with."""
        if not any("n_per_seg" in MEASURES[name].options for name in self.measures):
            return [None]
        return list(dict.fromkeys(as_list(self.options.get("n_per_seg")))) or [None]


def load_study(name: str | None, changes: Mapping[str, Any]) -> tuple[Study, dict[str, Any]]:
    """A protocol from conf/study, which the command line reads too, with the user's changes.

    Its preprocessing comes second.
    """
    for key in changes:
        check_choice("setting", key, [field.name for field in fields(Study)])
    if name is not None:
        check_choice("study", name, preset_names("study"))
    given = {} if name is None else preset(f"study/{name}")
    given.pop("task", None)
    preprocessing = given.pop("preprocess", {})
    options = {**given.get("options", {}), **(changes.get("options") or {})}
    return Study(**{**given, **changes, "options": options}), preprocessing
