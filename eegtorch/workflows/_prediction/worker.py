"""Works through one process's share of a prediction run."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from eegtorch._resources import keep_freed_memory, spare_cores
from eegtorch._wording import LOG
from eegtorch.data import ScriptlessLoader, StoredWindows, WindowFile
from eegtorch.kernels import without_compiler
from eegtorch.models import Network, Tensors, TrainedModel, batches, shares_of, summarize_batches
from eegtorch.workflows._prediction.journal import Job, Journal, Result, Task
from eegtorch.workflows._prediction.spool import Read, Spool
from eegtorch.workflows._shared.lopsided import narrow_spread, uneven_cues
from eegtorch.workflows._shared.model_input import ModelInput, obstacle_for, usual_batch
from eegtorch.workflows._shared.shares import (
    MOST_WORKERS,
    Place,
    Tally,
    check_shared,
    share_of,
    unchanged,
)
from eegtorch.workflows._shared.side_by_side import useful_processes
from eegtorch.workflows._shared.training_data import Familiarity

_RECORDINGS_AHEAD = 8


@dataclass
class Assignment:
    """What the main process tells the others. ``calibration`` is for all, if there is one."""

    jobs: list[Job]
    journal: Journal
    calibration: Tensors | None
    calibrate: bool
    announce_errors: bool
    is_small: bool
    class_shares: Mapping[str, float] | None = None  # among each subject's own windows


class Predictor:
    """A step takes one recording; a job is predicted once its last recording has arrived.

    Batches depend on the job alone, so the number of processes does not change a result.
    """

    def __init__(
        self, model: TrainedModel, source: ModelInput, batch_size: int | None, workers: int | None
    ) -> None:
        self.model, self.source = model, source
        self._batch_size, self.workers = batch_size, workers
        self.familiarity = Familiarity(model, source.pipeline.preprocessing)

    def loader(self, given: Assignment, place: Place) -> DataLoader[Any]:
        """The recordings of this process, each of which is to be handed to ``step``."""
        self._assignment, self._journal, self._place = given, given.journal, place
        jobs = [given.jobs[k] for k in share_of([job.size for job in given.jobs], place)]
        self._steps = [(job, task) for job in jobs for task in job.tasks]
        self._arrived: list[tuple[Task, WindowFile]] = []
        if jobs:
            check_shared(self._journal.scratch, self._journal.folder.parent)
        self._size = self._batch_size or usual_batch(self.model, place.device)
        workers, spare = self.workers, spare_cores(place.neighbours)
        if workers is None:
            workers = min(max(1, spare // 4) if place.device.type == "cpu" else spare, MOST_WORKERS)
        readers = min(workers, max(len(self._steps) - 1, 0))
        self._tally = Tally("Predicting", len(self._steps), place, readers)
        tasks = [task for _, task in self._steps]
        self._spool = Spool(self.source, tasks, self._journal.scratch, place.device, place.dtype)
        return ScriptlessLoader(
            self._spool,
            batch_size=None,
            collate_fn=unchanged,
            num_workers=readers,
            prefetch_factor=_RECORDINGS_AHEAD if readers else None,
        )

    @contextmanager
    def working(self) -> Iterator[None]:
        keep_freed_memory()
        with self._tally.running(), without_compiler(self._assignment.is_small):
            yield

    def step(self, read: Read | None, index: int) -> None:
        if read is not None:
            self._take(read, index)
            self.count(1)

    def side_by_side(self) -> tuple[int, list[range]]:
        jobs = self._assignment.jobs
        if self.workers is not None or self._assignment.is_small:
            return 0, []
        edges = accumulate((len(job.tasks) for job in jobs), initial=0)
        steps = [range(start, stop) for start, stop in pairwise(edges)]
        return useful_processes([job.size for job in jobs]), steps

    def do_alone(self, indices: range) -> None:
        for index in indices:
            self._take(cast(Read, self._spool[index]), index)

    def _take(self, read: Read, index: int) -> None:
        (job, task), file = self._steps[index], self._spool.windows(read, index)
        if isinstance(file, str):
            self._journal.fail(task, file)
            if self._assignment.announce_errors:
                # As an error, because further processes show nothing less.
                named = task.entry.name in file
                LOG.error("Skipped%s: %s", "" if named else f" {task.entry.name}", file)
        else:
            self._arrived.append((task, file))
        if task is job.tasks[-1] and self._arrived:
            if self.model.judges_subjects:
                self._judge_subjects()
            else:
                self._predict_job(job)
            self._arrived.clear()

    def count(self, n_steps: int) -> None:
        self._tally.count(n_steps)

    def _summaries(self, network: Network, windows: StoredWindows, rows: np.ndarray) -> Tensors:
        device = self._place.device

        def on_device(part: np.ndarray) -> Tensor:
            x = torch.from_numpy(windows[part])
            return (x.pin_memory() if device.type == "cuda" else x).to(device, non_blocking=True)

        return summarize_batches(network, map(on_device, batches(rows, self._size)))

    def _calibrate(self, job: Job, windows: StoredWindows) -> tuple[Tensors, Tensors | None]:
        """The job's calibration and, if that took all its windows, their features."""
        network = self.model.network(True)
        summaries_of = partial(self._summaries, network, windows)
        rows, shares = np.arange(len(windows)), shares_of(self.model, self._assignment.class_shares)
        sample, calibration, features = network.calibrate_on(
            rows, summaries_of, shares, self.model.uncalibrated
        )
        if len(sample) == len(windows):
            return calibration, features
        if len(self._arrived) == len(job.tasks):
            self._journal.keep_calibration(job.key, calibration)
        return calibration, None

    def _obstacle(self, windows: StoredWindows) -> str:
        """Why the recordings that have arrived are not calibrated on, if so."""
        subjects = len({task.entry.subject for task, _ in self._arrived})
        shares = self._assignment.class_shares
        return obstacle_for(self.model, len(windows), len(self._arrived), subjects, shares) or ""

    def _lopsided(self, calibration: Tensors) -> str:
        """Why the calibration on the subject's own windows looks so, if it does."""
        if self._assignment.calibration or self._assignment.class_shares is not None:
            return ""
        cues = (cue for _, file in self._arrived for cue in file.cues)
        return uneven_cues(self.model, cues) or narrow_spread(self.model, calibration)

    def _judge_subjects(self) -> None:
        """Every window gets its subject's probabilities. A job is one subject, or a site."""
        everyone, calibration = StoredWindows([file for _, file in self._arrived]), None
        note = self._obstacle(everyone)
        if self._assignment.calibration:
            calibration, note = self._placed(self._assignment.calibration), ""
        elif self.model.calibrated and not self._assignment.calibrate:
            note = "calibrate=false"
        elif not note:
            calibration = self.model.calibrate(everyone)
        network = self.model.network(calibration is not None)
        for subject in dict.fromkeys(task.entry.subject for task, _ in self._arrived):
            members = [
                (task, file) for task, file in self._arrived if task.entry.subject == subject
            ]
            windows = StoredWindows([file for _, file in members])
            conditions = [task.entry.condition for task, file in members for _ in file.onsets]
            judged = self.model.subject_probabilities(windows, conditions, calibration)
            for task, file in members:
                stored = StoredWindows([file])
                if self._journal.n_features:
                    rows = batches(np.arange(len(stored)), self._size)
                    summaries = (self._summaries(network, stored, part) for part in rows)
                    parts = (network.features(part, calibration) for part in summaries)
                    self._classify(network.classify, task, parts)
                self._finish(
                    task, file, np.tile(judged.float().cpu().numpy(), (len(stored), 1)), note
                )

    def _placed(self, calibration: Tensors) -> Tensors:
        return {k: v.to(self._place.device, self._place.dtype) for k, v in calibration.items()}

    def _finish(
        self, task: Task, file: WindowFile, probabilities: np.ndarray, note: str, lopsided: str = ""
    ) -> None:
        onsets, dropped = np.array(file.onsets), sum(file.dropped.values())
        take = StoredWindows([file]).__getitem__
        unfamiliar = self.familiarity.is_unfamiliar(take, np.arange(len(onsets)))
        mark = np.nan if unfamiliar is None else float(unfamiliar)
        result = Result(onsets, probabilities, dropped, not note, note, mark, lopsided)
        self._journal.finish(task, result)
        file.path.unlink()
        self._tally.stop_if_orphaned()

    def _predict_job(self, job: Job) -> None:
        calibration = self._assignment.calibration or self._journal.calibration(job.key)
        windows, features, note = StoredWindows([file for _, file in self._arrived]), None, ""
        if calibration is None:
            note = self._obstacle(windows)
            if not self._assignment.calibrate:
                note = "calibrate=false"
            if not note:
                calibration, features = self._calibrate(job, windows)
        lopsided = ""
        if calibration is not None:
            calibration, lopsided = self._placed(calibration), self._lopsided(calibration)
        network, first = self.model.network(calibration is not None), 0
        for task, file in self._arrived:
            rows = first + np.arange(len(file.onsets))
            parts: Iterable[Tensors] = (
                network.features(self._summaries(network, windows, part), calibration)
                for part in batches(rows, self._size)
            )
            if features is not None:
                parts = [{name: values[rows] for name, values in features.items()}]
            first += len(rows)
            probabilities = self._classify(
                partial(network.classify, calibration=calibration), task, parts
            )
            self._finish(task, file, probabilities, note, lopsided)

    def _classify(
        self, classify: Callable[[Tensors], Tensor], task: Task, parts: Iterable[Tensors]
    ) -> np.ndarray:
        logits = []
        with self._journal.feature_file(task) as file:
            for features in parts:
                logits.append(classify(features))
                if file:
                    rows = torch.cat([part.flatten(1).float() for part in features.values()], 1)
                    file.write(rows.cpu().numpy().astype("<f4").tobytes())
        return self.model.uncalibrated.predicted(torch.cat(logits).float()).cpu().numpy()
