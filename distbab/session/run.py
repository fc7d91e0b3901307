"""One run, on a thread of its own, so that whoever waits for it can always stop waiting."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from distbab.bounds.neuron_bounds import CoreTooLarge
from distbab.branching.registry import RULES
from distbab.plan.fingerprint import fingerprint
from distbab.plan.plan import Run
from distbab.plan.statistics import Ledger, Stint
from distbab.plan.strategy import check_method
from distbab.plan.whole_run import SOLO_SECONDS, Assignment, Solo
from distbab.pools.handle import PoolHandle
from distbab.pools.shutdown import finished_before_exit
from distbab.problem.deadline import Deadline, Expired
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.search.goals import FindWitness, Maximise, make_goal
from distbab.search.tasks import Pool, WorkersLost
from distbab.session.question import Question

if TYPE_CHECKING:
    from distbab.plan.checkpoint import Checkpoint
    from distbab.proof.writer import ProofWriter

GRACE_SECONDS = 0.3  # for the search to stop by itself after the deadline
SECONDS_BETWEEN_FRAMES = 0.2
SECONDS_BETWEEN_SAVES = 15.0


class Attempt:
    def __init__(
        self, question: Question, load: Callable[[Question], Solo], pool: PoolHandle,
        started: float | None = None, in_batch: bool = False,
    ) -> None:  # fmt: skip
        """`started` is when the clock began, by `time.monotonic`.

        In a batch, the run starts on one worker, and its checkpoint gets a subfolder.
        """
        check_method(settings := question.settings)
        if settings.proof is not None and (in_batch or question.objective is not None):
            raise InputError("only `verify` writes a proof")
        self.question, self._load, self._pool, self._in_batch = question, load, pool, in_batch
        self.ledger = Ledger(settings.max_branches, time.monotonic() if started is None else started)
        self.deadline = Deadline((settings.timeout or math.inf) - self.ledger.seconds)
        self.model: Model | None = None
        self.prop: Property | None = None
        self.goal: FindWitness | Maximise | None = None
        self.run: Run | None = None
        self.finished, self.obstacle = False, ""
        self._error: BaseException | None = None
        self._checkpoint: Checkpoint | None = None
        self._proof: ProofWriter | None = None
        self._closed = self._is_torn = False
        self.is_proved = False  # `wait` decides it once, as a late thread may still finish

    def wait(self, on_progress: Callable[[Ledger], None] | None = None) -> None:
        """Run until there is an answer or the time is up. Call `close` after it, whatever it raises."""
        thread = threading.Thread(target=self._search, name="distbab-driver", daemon=True)
        thread.start()
        next_save = SECONDS_BETWEEN_SAVES
        try:
            while thread.is_alive() and self.deadline.remaining:
                thread.join(min(SECONDS_BETWEEN_FRAMES, self.deadline.remaining))
                if on_progress and thread.is_alive():
                    on_progress(self.ledger)
                if self.ledger.seconds > next_save and self.deadline.remaining > 2:
                    self._save()
                    next_save = self.ledger.seconds + SECONDS_BETWEEN_SAVES
        finally:
            self.deadline.cancel()
            thread.join(GRACE_SECONDS)
        if self._error:
            raise self._error
        if self.finished and self.run and self.goal:
            self.is_proved = self.run.standing.all_closed and not self.goal.reached
        if self.is_proved and self._proof:
            self._save()
            self._checkpoint_done()
            self._proof.finish()

    def close(self) -> None:
        """Save the checkpoint. It can take a while, so the verdict goes out first."""
        with self.ledger.lock:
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
        with self.ledger.lock:
            if self._checkpoint and self.run and not self._is_torn:
                self._checkpoint.save(self.run.snapshot(), self._proof.mark() if self._proof else None)

    def _search(self) -> None:
        question, settings = self.question, self.question.settings
        try:
            with finished_before_exit(), ExitStack() as leases:
                solo = self._load(question)
                self.model, self.prop = solo.model, question.pose(solo.model)
                self.goal = make_goal(solo.model, settings, question.objective is not None)

                def open_pool(deadline: Deadline) -> Pool:
                    leases.callback((pool := self._pool.open(deadline)).close)
                    return pool

                run = Run(solo.model.network, self.prop, self.goal, settings, open_pool, self.ledger, self.deadline)
                resumed = self._open_files(run)
                if resumed or not self._in_batch or not self._go_solo(run, solo, self.prop):
                    run.run()
                self.finished = True
        except Expired:
            pass
        except (CoreTooLarge, WorkersLost) as error:
            self.obstacle = str(error)
        except MemoryError as error:
            # It can strike in the middle of a change, so the search under way is neither saved nor believed.
            with self.ledger.lock:
                self.obstacle, self._is_torn = str(error) or "there is not enough memory", True
                if self.run:
                    self.run.standing.search = None
        except BaseException as error:
            self._error = error

    @cached_property
    def _problem(self) -> str:
        assert self.model and self.prop
        purpose = "verify" if self.question.objective is None else f"bound to {self.question.settings.gap!r}"
        return fingerprint(self.model.network, self.prop, purpose)

    def _open_files(self, run: Run) -> bool:
        """Says whether there was a checkpoint to resume from."""
        settings, saved = self.question.settings, None
        with self.ledger.lock:
            if self._closed:
                raise Expired
            if settings.checkpoint is not None:
                from distbab.plan.checkpoint import Checkpoint

                folder = Path(settings.checkpoint, self._problem[:20] if self._in_batch else "")
                self._checkpoint = Checkpoint(folder, self._problem)
                if saved := self._checkpoint.load():
                    if (saved[1] is None) != (settings.proof is None):
                        how = "without" if saved[1] is None else "with"
                        raise InputError(f"{folder}: was saved {how} --proof, so resume it {how} that option")
                    run.restore(saved[0])
                    self.ledger.resumed_nodes = len(saved[0].nodes)
            if settings.proof is not None:
                from distbab.proof.writer import ProofWriter

                self.ledger.proof = self._proof = ProofWriter(Path(settings.proof), saved[1] if saved else None)
            self.run = run
        return saved is not None

    def _go_solo(self, run: Run, solo: Solo, prop: Property) -> bool:
        """Says whether that finished the run."""
        question, ledger = self.question, self.ledger
        rule = RULES.get(question.settings.branching)
        assignment = Assignment(prop, question.objective is not None, question.settings, rule, self.deadline)
        ((_, progressed),) = run.workers.run_errands(solo, [assignment], 20 * SOLO_SECONDS)
        run.restore(progressed.snapshot)
        began = ledger.seconds - progressed.seconds
        ledger.history[:] = [replace(sample, seconds=began + sample.seconds) for sample in progressed.history]
        ledger.latest, ledger.search_seconds = ledger.history[-1], progressed.search_seconds
        ledger.worker_nodes[progressed.worker] += ledger.tree.size
        ledger.stints[progressed.worker] = [Stint(began, ledger.seconds, "searching")]
        return progressed.finished
