"""Gathers concurrent requests into batches. A full one is cut while the model has the last."""

import asyncio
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


class Batcher:
    """It lives in the event loop. ``max_queue`` counts all requests that it has not answered."""

    def __init__(
        self, scorer: Scorer, cutting_thread: Executor, model_thread: Executor, max_queue: int
    ) -> None:
        self._scorer, self._max_queue = scorer, max_queue
        self._cutting_thread, self._model_thread = cutting_thread, model_thread
        self._open: dict[Job, asyncio.Future[Answer | Refusal]] = {}
        self._waiting: deque[Job] = deque()
        self._working: asyncio.Task[None] | None = None
        self._scoring: asyncio.Task[None] | None = None
        self._has_changed = asyncio.Event()
        self._n_expected, self._expected_until = 0, 0.0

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
        self._waiting.append(job)
        self._has_changed.set()
        if self._working is None or self._working.done():
            self._working = asyncio.create_task(self._work())
        return await future

    async def _work(self) -> None:
        while self._waiting:
            await self._gather()
            batch = await self._run(self._cutting_thread, self._scorer.cut, self._next_batch())
            if self._scoring is not None:
                await self._scoring
            if batch:
                self._scoring = asyncio.create_task(self._score(batch))

    async def _gather(self) -> None:
        """A call of the model costs much the same for 1 window as for 8.

        So a batch that is not full waits for the model, and then a little for the clients that
        were just answered, as they are likely to ask again.
        """
        while sum(job.query.n_windows for job in self._waiting) < self._scorer.batch_size:
            seconds = None
            if self._scoring is None:
                seconds = self._expected_until - time.monotonic()
                if seconds <= 0 or len(self._waiting) >= self._n_expected:
                    return
            self._has_changed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._has_changed.wait()

    def _next_batch(self) -> list[Job]:
        batch = [self._waiting.popleft()]
        n_windows = batch[0].query.n_windows
        while self._waiting:
            n_windows += self._waiting[0].query.n_windows
            if n_windows > self._scorer.batch_size:
                break
            batch.append(self._waiting.popleft())
        return batch

    async def _score(self, batch: list[Job]) -> None:
        began = time.monotonic()
        await self._run(self._model_thread, self._scorer.score, batch)
        self._n_expected, now = len(batch) + len(self._waiting), time.monotonic()
        self._expected_until = now + min(now - began, _LONGEST_PAUSE_SECONDS)
        self._scoring = None
        self._has_changed.set()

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
