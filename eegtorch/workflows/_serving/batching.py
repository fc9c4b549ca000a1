"""Gathers concurrent requests into batches. One is cut while the model has the one before."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from http import HTTPStatus

from eegtorch.workflows._serving.protocol import Refusal
from eegtorch.workflows._serving.queries import Query
from eegtorch.workflows._serving.scoring import Answer, Job, Scorer

_LONGEST_PAUSE_SECONDS = 0.02


def _windows_in(jobs: deque[Job]) -> int:
    return sum(job.query.n_windows for job in jobs)


class Batcher:
    """It lives in the event loop. ``max_queue`` counts all requests that it has not answered."""

    def __init__(
        self, scorer: Scorer, cutting_thread: Executor, model_thread: Executor, max_queue: int
    ) -> None:
        self._scorer, self._max_queue = scorer, max_queue
        self._cutting_thread, self._model_thread = cutting_thread, model_thread
        self._open: dict[Job, asyncio.Future[Answer | Refusal]] = {}
        self._to_cut, self._to_score = deque[Job](), deque[Job]()
        self._cutting: asyncio.Task[None] | None = None
        self._scoring: asyncio.Task[None] | None = None
        self._has_gathered, self._has_room = asyncio.Event(), asyncio.Event()
        self._n_clients, self._n_expected, self._expected_until = 0, 0, 0.0

    def check_room(self) -> None:
        if len(self._open) >= self._max_queue:
            raise Refusal(
                HTTPStatus.SERVICE_UNAVAILABLE,
                f"The queue is full, at max_queue={self._max_queue}; try again shortly.",
            )

    async def answer(self, query: Query) -> Answer | Refusal:
        self.check_room()
        job = Job(query)
        future = self._open[job] = asyncio.get_running_loop().create_future()
        self._to_cut.append(job)
        if self._cutting is None or self._cutting.done():
            self._cutting = asyncio.create_task(self._cut())
        elif self._has_enough():
            self._has_gathered.set()
        return await future

    def _has_enough(self) -> bool:
        is_full = _windows_in(self._to_cut) >= self._scorer.batch_size
        return is_full or len(self._to_cut) >= self._n_expected

    async def _gather(self) -> None:
        """A call of the model costs much the same for 1 window as for 8.

        Those who were just answered are likely to ask again, so it waits a little for them all.
        """
        if not self._has_enough():
            self._has_gathered.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._expected_until - time.monotonic()):
                    await self._has_gathered.wait()

    def _take(self, jobs: deque[Job], most: int) -> list[Job]:
        batch = [jobs.popleft()]
        n_windows = batch[0].query.n_windows
        while jobs and len(batch) < most:
            n_windows += jobs[0].query.n_windows
            if n_windows > self._scorer.batch_size:
                break
            batch.append(jobs.popleft())
        return batch

    async def _cut(self) -> None:
        while self._to_cut:
            while _windows_in(self._to_score) >= self._scorer.batch_size:  # Windows take memory.
                self._has_room.clear()
                await self._has_room.wait()
            await self._gather()
            # With half of the clients in a batch, both threads have work.
            batch = self._take(self._to_cut, math.ceil(max(self._n_clients, len(self._open)) / 2))
            self._to_score += await self._run(self._cutting_thread, self._scorer.cut, batch)
            if self._scoring is None or self._scoring.done():
                self._scoring = asyncio.create_task(self._score())

    async def _score(self) -> None:
        while self._to_score:
            batch, began = self._take(self._to_score, len(self._to_score)), time.monotonic()
            self._has_room.set()
            await self._run(self._model_thread, self._scorer.score, batch)
            self._n_clients, now = len(self._open) + len(batch), time.monotonic()
            self._n_expected = min(len(batch), math.ceil(self._n_clients / 2))
            self._expected_until = now + min(now - began, _LONGEST_PAUSE_SECONDS)

    async def _run(
        self, thread: Executor, step: Callable[[list[Job]], None], batch: list[Job]
    ) -> list[Job]:
        """Answers the jobs that the step settles, and returns the others."""
        try:
            await asyncio.get_running_loop().run_in_executor(thread, step, batch)
        except Exception as error:  # No client may be left waiting.
            for job in batch:
                job.outcome = job.outcome or Refusal(HTTPStatus.INTERNAL_SERVER_ERROR, repr(error))
        for job in batch:
            if job.outcome is not None and not (future := self._open.pop(job)).done():
                future.set_result(job.outcome)
        return [job for job in batch if job.outcome is None]
