"""The frozen front ends' output for a set of windows, computed once and kept."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from eegtorch._channels import mirror_order
from eegtorch.data import Corpus, WindowSet
from eegtorch.models import (
    Network,
    Tensors,
    batches,
    calibration_obstacle,
    calibration_sample,
    windows_at_once,
)
from eegtorch.workflows._shared.team import ALONE, Team
from eegtorch.workflows._training.feature_table import FeatureTable, moved_to, sendable
from eegtorch.workflows._training.target import target_of

# From rows of one subject, and the summaries of windows in their place, to outputs.
Judge = Callable[[np.ndarray, Tensors], np.ndarray]
_LEAST_AT_ONCE = 128


class _WindowsAt:
    """Some rows of a window set, indexed like an array and read only when taken."""

    def __init__(self, windows: WindowSet, rows: np.ndarray) -> None:
        self.windows, self.rows = windows, rows

    def __getitem__(self, places: np.ndarray) -> np.ndarray:
        return self.windows.take(self.rows[places])


class Summaries:
    """The measures of each window, which no fold or calibration changes.

    Row k is window k and, if the windows are ``mirrored``, row n + k is its mirror. With
    ``by_site``, each ``group`` of the windows' table is calibrated as a whole.
    """

    def __init__(
        self,
        corpus: Corpus,
        windows: WindowSet,
        mirror: bool,
        device: torch.device,
        scratch: Path,
        by_site: bool = False,
    ) -> None:
        self.corpus, self.windows, self.device = corpus, windows, device
        self.calibration_column = "group" if by_site else "subject"
        names = windows.pipeline.preprocessing._output_names
        self._order = mirror_order(names) if mirror and corpus.mirror_classes is not None else None
        self.mirrored = self._order is not None
        self.table = FeatureTable(len(windows) * (1 + self.mirrored), device, scratch)
        self._is_summarised = np.zeros(self.table.size, bool)

    def with_mirrors(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, rows + len(self.windows)]) if self.mirrored else rows

    def windows_at(self, rows: np.ndarray) -> _WindowsAt:
        return _WindowsAt(self.windows, rows)

    def _divided(self, rows: np.ndarray, column: str) -> list[np.ndarray]:
        mirrors, windows = np.divmod(rows, len(self.windows))
        groups = pd.Series(rows).groupby([mirrors, self.windows.table[column].to_numpy()[windows]])
        return [part.to_numpy() for _, part in groups]

    def by_subject(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each subject's rows. A mirrored subject is another."""
        return self._divided(rows, "subject")

    def by_calibration(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each subject's or site's rows, if they can give a calibration."""
        units, table = [], self.windows.table
        entries, subjects = table["entry"].to_numpy(), table["subject"].to_numpy()
        for unit in self._divided(rows, self.calibration_column):
            places = unit % len(table)
            of_site = None if self.calibration_column == "subject" else len({*subjects[places]})
            level, n_recordings = self.corpus.label_level, len({*entries[places]})
            if not calibration_obstacle(level, len(unit), n_recordings, of_site):
                units.append(unit)
        return units

    def labels(self, table: pd.DataFrame) -> pd.Series:
        """For every row."""
        if not self.mirrored:
            return table["label"]
        return pd.concat([table["label"], table["label"].map(self.corpus.mirror_classes)])

    def batches(self, network: Network, rows: np.ndarray) -> list[np.ndarray]:
        return list(batches(rows, max(windows_at_once(network.spec, self.device), _LEAST_AT_ONCE)))

    @torch.no_grad()
    def compute(self, network: Network, rows: np.ndarray, team: Team = ALONE) -> None:
        def summarized(batch: np.ndarray) -> Tensors:
            x = self.windows.take(batch % len(self.windows))
            if self.mirrored:
                flipped = batch >= len(self.windows)
                x[flipped] = x[flipped][:, self._order]
            return network.summarize(torch.tensor(x, device=self.device))

        network.to(self.device)
        self.table.compute(
            summarized, self.batches(network, rows[~self._is_summarised[rows]]), team
        )
        self._is_summarised[rows] = True

    def of(self, network: Network, rows: np.ndarray) -> Tensors:
        self.compute(network, rows)
        return self.table.get(rows)


class FeatureStore:
    """The summaries as the heads take them, under the calibration of the training windows."""

    name, calibrated = "uncalibrated", False

    def __init__(self, summaries: Summaries) -> None:
        self.summaries, self.label_level = summaries, summaries.corpus.label_level
        self.table = FeatureTable(summaries.table.size, summaries.device, summaries.table.scratch)

    def units(self, rows: np.ndarray) -> list[np.ndarray]:
        """The sets of rows that are predicted together, under one calibration if any."""
        if self.calibrated:
            return self.summaries.by_calibration(rows)
        return self.summaries.by_subject(rows)

    def usable(self, rows: np.ndarray) -> np.ndarray:
        return np.sort(np.concatenate([rows[:0], *self.units(rows)])) if self.calibrated else rows

    def prepare(self, network: Network, team: Team) -> None:
        """Compute what all folds share, in batches that do not depend on who fits which."""
        self.summaries.compute(network, np.arange(self.table.size), team)

    @torch.no_grad()
    def start(self, network: Network, train: np.ndarray) -> np.ndarray:
        """Give a fresh network what it keeps of its training windows. Returns the rows filled."""
        of, with_mirrors = self.summaries.of, self.summaries.with_mirrors
        sample, calibration, features = network.calibrate_on(
            train, lambda rows: of(network, with_mirrors(rows))
        )
        network.keep_calibration(calibration)
        self.table.put(with_mirrors(sample), features)
        return with_mirrors(sample)

    @torch.no_grad()
    def fill(self, network: Network, rows: np.ndarray, team: Team = ALONE) -> None:
        def features(batch: np.ndarray) -> Tensors:
            return network.features(self.summaries.of(network, batch))

        self.table.compute(features, self.summaries.batches(network, rows), team)

    def example(self, network: Network, rows: np.ndarray) -> Tensors:
        """One summary that stands for these windows."""
        summaries = self.summaries.of(network.to(self.summaries.device), calibration_sample(rows))
        return {name: front.pool(summaries[name]) for name, front in network.fronts().items()}

    def forget(self) -> None:
        """Drop what is kept from fit to fit, as the front ends have changed."""

    def groups(self, network: Network) -> np.ndarray | None:
        """Each row's subject, if the network's batches must each hold one."""
        return None

    def _head_statistics(self, network: Network, rows: np.ndarray) -> Tensors:
        if not network.subject_layers:
            return {}
        features = self.table.get(calibration_sample(rows))
        return network.to(self.summaries.device).head_statistics(features)

    @torch.no_grad()
    def finish(self, network: Network, train: np.ndarray) -> None:
        """Replace the running statistics, which saw augmented windows, by those of plain ones."""
        rows = self.summaries.with_mirrors(train)
        network.keep_statistics(self._head_statistics(network.eval(), rows))

    def outputs(self, network: Network, rows: np.ndarray) -> np.ndarray:
        """In the columns of the network's target."""
        return self._classified(network, rows, None)

    @torch.no_grad()
    def _classified(
        self, network: Network, rows: np.ndarray, calibration: Tensors | None
    ) -> np.ndarray:
        network.to(self.summaries.device).eval()
        parts = map(self.table.get, self.summaries.batches(network, rows))
        logits = [network.classify(features, calibration) for features in parts]
        return target_of(network.spec).outputs(network, torch.cat(logits))

    def _calibration(self, network: Network, unit_rows: np.ndarray) -> Tensors | None:
        return None

    def judge(self, network: Network, unit_rows: np.ndarray) -> Judge:
        """For the unit with these rows, whose true windows give any calibration."""
        calibration = self._calibration(network.to(self.summaries.device).eval(), unit_rows)

        def judged(rows: np.ndarray, summaries: Tensors) -> np.ndarray:
            features = network.features(summaries, calibration)
            return target_of(network.spec).outputs(network, network.classify(features, calibration))

        return judged


class CalibratedStore(FeatureStore):
    """Each subject or site, and each mirrored one, is calibrated on its part of the given rows."""

    name, calibrated = "calibrated", True

    def __init__(self, summaries: Summaries) -> None:
        super().__init__(summaries)
        # For each row, which windows its calibration came from.
        self._origins = np.zeros(self.table.size, np.int64)
        self._calibrations: dict[int, Tensors] = {}  # under each subject's first row

    def _calibration(self, network: Network, unit_rows: np.ndarray) -> Tensors | None:
        if not network.subject_layers and (self._origins[unit_rows] == _origin(unit_rows)).all():
            return moved_to(self.summaries.device, self._calibrations[unit_rows[0]])
        return network.calibrate_on(unit_rows, partial(self.summaries.of, network))[1]

    def prepare(self, network: Network, team: Team) -> None:
        super().prepare(network, team)
        if team.size > 1:
            self.fill(network, np.arange(self.table.size), team)

    def start(self, network: Network, train: np.ndarray) -> np.ndarray:
        return train[:0]

    def forget(self) -> None:
        self._origins[:] = 0

    def groups(self, network: Network) -> np.ndarray | None:
        subjects = self.summaries.windows.table[self.summaries.calibration_column].factorize()[0]
        both = np.concatenate([subjects, subjects + subjects.max() + 1])
        return both if network.subject_layers else None

    @torch.no_grad()
    def outputs(self, network: Network, rows: np.ndarray) -> np.ndarray:
        """``rows`` are in rising order."""
        result = np.empty((len(rows), len(target_of(network.spec).columns)))
        for unit_rows in self.units(rows):
            # Of the calibration that gave the features, only the heads' part can have changed.
            calibration = moved_to(self.summaries.device, self._calibrations[unit_rows[0]])
            statistics = calibration | self._head_statistics(network.eval(), unit_rows)
            result[np.searchsorted(rows, unit_rows)] = self._classified(
                network, unit_rows, statistics
            )
        return result

    @torch.no_grad()
    def fill(self, network: Network, rows: np.ndarray, team: Team = ALONE) -> None:
        summaries_of, device = partial(self.summaries.of, network), self.summaries.device

        def calibrated(unit_rows: np.ndarray) -> tuple[np.ndarray, Tensors, Tensors]:
            sample, calibration, features = network.calibrate_on(unit_rows, summaries_of)
            return sample, sendable(calibration, team), sendable(features, team)

        def features(calibration: Tensors, batch: np.ndarray) -> Tensors:
            return network.features(summaries_of(batch), calibration)

        subjects = self.units(rows)
        stale = [
            unit_rows
            for unit_rows in subjects
            if (self._origins[unit_rows] != _origin(unit_rows)).any()
        ]
        for unit_rows, (sample, calibration, sample_features) in team.each(calibrated, stale):
            self.table.put(sample, sample_features)
            rest = self.summaries.batches(network, np.setdiff1d(unit_rows, sample))
            self.table.compute(partial(features, moved_to(device, calibration)), rest, team)
            self._origins[unit_rows] = _origin(unit_rows)
            self._calibrations[unit_rows[0]] = calibration


def _origin(rows: np.ndarray) -> int:
    return hash(rows.tobytes())
