"""One run, on a thread of its own, so that whoever waits for it can always stop waiting."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from distbab.bounds.fold import CoreTooLarge
from distbab.plan.fingerprint import fingerprint
from distbab.plan.method import Method, Unbounded
from distbab.plan.plan import Plan
from distbab.plan.statistics import Activity, Statistics
from distbab.plan.whole_run import SECONDS_ON_ONE_WORKER, RunRequest, WholeRuns
from distbab.pools.dispatch import Dispatcher
from distbab.pools.handle import PoolHandle
from distbab.pools.pool import Pool, WorkersLost
from distbab.pools.shutdown import finished_before_exit
from distbab.problem import memory
from distbab.problem.deadline import Deadline, Expired
from distbab.problem.errors import InputError
from distbab.problem.evidence import record
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.roundoff import FLOAT32
from distbab.search.goals import FindWitness, Maximise, Refute, make_goal
from distbab.session import compiling
from distbab.session.question import Question
from distbab.tracking.store import new_key

if TYPE_CHECKING:
    from distbab.plan.checkpoint import Checkpoint
    from distbab.proof.writer import ProofWriter

GRACE_SECONDS = 0.3  # for the search to stop by itself after the deadline
SECONDS_BETWEEN_FRAMES = 0.2
SECONDS_BETWEEN_SAVES = 15.0
SECONDS_BETWEEN_LOOKS = 0.01  # at the process's size, when little of the budget is left
FASTEST_GROWTH = 2**33  # bytes a second


class Run:
    def __init__(
        self, question: Question, pose: Callable[[Question], tuple[WholeRuns, Property]], pool: PoolHandle,
        local_pool: PoolHandle, started: float | None = None, in_batch: bool = False,
    ) -> None:  # fmt: skip
        """`started` is when the clock began, by `time.monotonic`.

        In a batch, the run starts on one worker, and its checkpoint gets a subfolder.
        """
        self._method = Method.of(settings := question.settings)
        if settings.proof is not None and (in_batch or question.seeks_optimum):
            raise InputError("no proof can be written for a list or a data set")
        self.question, self._pose, self._in_batch = question, pose, in_batch
        self._pool, self._local_pool, self._lock = pool, local_pool, threading.RLock()
        self.statistics = Statistics(time.monotonic() if started is None else started)
        self.key, self.started_at = new_key(), time.time() - self.statistics.seconds
        self.resumed_key: str | None = None  # of the run that saved its checkpoint
        self.deadline = Deadline((settings.timeout or math.inf) - self.statistics.seconds)
        self.model: Model | None = None
        self.prop: Property | None = None
        self.goal: FindWitness | Maximise | None = None
        self.plan: Plan | None = None
        self.finished, self.obstacle = False, ""
        self._error: BaseException | None = None
        self._checkpoint: Checkpoint | None = None
        self._proof: ProofWriter | None = None
        self._closed = False
        self._is_torn = False  # its progress may be half changed
        self.is_proved = False  # `wait` decides it once, as a late thread may still finish

    def wait(self, on_progress: Callable[[Statistics], None] | None = None) -> None:
        """Run until there is an answer or the time is up. Call `close` after it, whatever it raises."""
        thread = threading.Thread(target=self._search, name="distbab-driver", daemon=True)
        thread.start()
        try:
            self._watch(thread, on_progress)
        finally:
            self.deadline.cancel()
            thread.join(GRACE_SECONDS)
        if self._error:
            raise self._error
        if self.finished and self.plan and self.goal:
            self.is_proved = self.plan.progress.all_closed and not self.goal.reached
        if self.is_proved and self._proof:
            self._save()
            self._checkpoint_done()
            self._proof.finish()

    def _watch(self, thread: threading.Thread, on_progress: Callable[[Statistics], None] | None) -> None:
        """Shows progress and saves checkpoints, until the thread ends or the time or the memory runs out."""
        next_save, next_frame = SECONDS_BETWEEN_SAVES, time.monotonic() + SECONDS_BETWEEN_FRAMES
        while thread.is_alive() and self.deadline.remaining:
            safe_seconds = max(memory.available() / FASTEST_GROWTH, SECONDS_BETWEEN_LOOKS)
            thread.join(min(SECONDS_BETWEEN_FRAMES, safe_seconds, self.deadline.remaining))
            if thread.is_alive() and not memory.fits(0):
                self.obstacle = self.obstacle or str(memory.over_budget(memory.resident(), "this run"))
                return
            if on_progress and thread.is_alive() and time.monotonic() >= next_frame:
                on_progress(self.statistics)
                next_frame = time.monotonic() + SECONDS_BETWEEN_FRAMES
            if self.statistics.seconds > next_save and self.deadline.remaining > 2:
                self._save()
                next_save = self.statistics.seconds + SECONDS_BETWEEN_SAVES

    def close(self) -> None:
        """Save the checkpoint. It can take a while, so the verdict goes out first."""
        with self._lock:
            self._closed = True
            try:
                if not self._error:
                    self._save()
            finally:
                if self._proof and not self.is_proved:
                    self._proof.abandon(keep_draft=self._checkpoint is not None)
                self._checkpoint_done()

    def _checkpoint_done(self) -> None:
        if self._checkpoint:
            self._checkpoint.close()
        self._checkpoint = None

    def _save(self) -> None:
        with self._lock:
            if self._checkpoint and self.plan and not self._is_torn:
                self._checkpoint.save(self.plan.progress, self._proof.mark() if self._proof else None)

    def _search(self) -> None:
        try:
            with finished_before_exit(), ExitStack() as leases:
                job, prop = self._pose(self.question)
                self.model, self.prop = job.model.searched(prop), prop
                assert self.model.network.has_roundoff == (self.question.settings.rounding == FLOAT32)
                self._solve(job, *self._dispatchers(leases))
                self.finished = True
        except Expired:
            pass
        except (CoreTooLarge, Unbounded, WorkersLost) as error:
            self.obstacle = str(error)
        except MemoryError as error:
            # It can strike in the middle of a change, so the search under way is neither saved nor believed.
            with self._lock:
                self.obstacle, self._is_torn = str(error) or "there is not enough memory", True
                if self.plan:
                    self.plan.distrust_search()
        except BaseException as error:
            self._error = error

    def _solve(self, job: WholeRuns, workers: Dispatcher, local_workers: Dispatcher) -> None:
        question, model, prop = self.question, self.model, self.prop
        assert model and prop
        self.goal = Refute(model) if question.limits else make_goal(model, question.settings, question.seeks_optimum)
        plan = Plan(model.network, prop, self.goal, self._method, workers, local_workers, self.statistics, self._lock)
        splits_inputs = self._method.may_prefer_inputs(prop)
        compiling.expect(model.network, splits_inputs, question.settings.local_workers)
        resumed = self._open_files(plan)
        if self._in_batch and not resumed and self._start_on_one_worker(plan, workers, job, prop):
            return
        plan.run()

    def _dispatchers(self, leases: ExitStack) -> tuple[Dispatcher, Dispatcher]:
        """For the whole pool, and for this machine's threads."""

        def lease(handle: PoolHandle) -> Callable[[], Pool]:
            return lambda: leases.enter_context(closing(handle.open(self.deadline)))

        workers = Dispatcher(lease(self._pool), self.deadline, self.statistics.note_reply)
        if self._local_pool is self._pool:
            return workers, workers
        return workers, Dispatcher(lease(self._local_pool), self.deadline)

    @cached_property
    def _problem(self) -> str:
        assert self.model and self.prop
        purpose = "verify" if self.question.objective is None else f"bound to {self.question.settings.gap!r}"
        return fingerprint(self.model.network, self.prop, purpose)

    def _open_files(self, plan: Plan) -> bool:
        """Says whether there was a checkpoint to resume from."""
        settings = self.question.settings
        with self._lock:
            if self._closed:
                raise Expired
            resumed, mark = self._open_checkpoint(plan)
            if settings.proof is not None:
                from distbab.proof.limits import limits_record
                from distbab.proof.writer import ProofWriter

                plan.proof = self._proof = ProofWriter(Path(settings.proof), mark)
                if settings.rounding == FLOAT32 and not resumed:
                    self._proof.write([record("float32")])
                if self.question.limits:
                    self._proof.write([limits_record(self.question.limits)])
            self.plan = plan
        return resumed

    def _open_checkpoint(self, plan: Plan) -> tuple[bool, list[int] | None]:
        """Whether `plan` now resumes a run, and how far that had got with its proof."""
        settings = self.question.settings
        if settings.checkpoint is None:
            return False, None
        from distbab.plan.checkpoint import Checkpoint

        folder = Path(settings.checkpoint, self._problem[:20] if self._in_batch else "")
        self._checkpoint = Checkpoint(folder, self._problem, self.key if settings.track else None)
        if not (saved := self._checkpoint.load()):
            return False, None
        progress, mark = saved
        if (mark is None) != (settings.proof is None):
            how = "without" if mark is None else "with"
            raise InputError(f"{folder}: was saved {how} --proof, so resume it {how} that option")
        plan.resume(progress)
        self.statistics.resumed_nodes, self.resumed_key = progress.tree.made, self._checkpoint.saved_by
        return True, mark

    def _start_on_one_worker(self, plan: Plan, workers: Dispatcher, job: WholeRuns, prop: Property) -> bool:
        """Says whether that finished the run."""
        statistics = self.statistics
        request = RunRequest(prop, self.question.objective is not None, self._method, self.deadline)
        (so_far,) = workers.map(job, [request], 20 * SECONDS_ON_ONE_WORKER)
        plan.resume(so_far.progress)
        began = statistics.seconds - so_far.seconds
        statistics.history[:] = [replace(sample, seconds=began + sample.seconds) for sample in so_far.history]
        statistics.latest, statistics.search_seconds = statistics.history[-1], so_far.search_seconds
        statistics.worker_nodes[so_far.worker] += plan.progress.tree.made
        statistics.timeline[so_far.worker] = [Activity(began, statistics.seconds, "searching")]
        return so_far.finished
