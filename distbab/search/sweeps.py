"""A run's steps that bound the neurons of a region."""

from __future__ import annotations

import time
from functools import partial

import numpy as np

from distbab.bounds.neuron_bounds import Folding
from distbab.bounds.tightening import Tightening
from distbab.plan import strategy
from distbab.plan.fingerprint import Stage
from distbab.problem.evidence import record
from distbab.relax.crew import Crew
from distbab.search.run_state import RunState
from distbab.search.tree import RELAXATIONS, State


def begin_region(run: RunState, region: int) -> None:
    folding = run.folding = _new_folding(run, region)
    with run.ledger.lock:
        run.stage = Stage(region)
        if run.ledger.proof:
            run.ledger.proof.write([record("region", region=region, middle=folding.middle, radius=folding.radius)])


def enter_region(run: RunState, region: int) -> None:
    """Get the region's neuron bounds back: they are held for one region at a time."""
    stage = run.stage
    if region != stage.region or len(stage.lower) == 0:
        begin_region(run, region)
        sweep(run, None)
    elif not hasattr(run, "folding"):
        run.folding = _new_folding(run, region)
        run.folding.adopt(stage.lower, stage.upper)
        if stage.rung and not stage.is_tightening:
            _make_wedges_again(run)


def sweep(run: RunState, splits: int | None) -> None:
    """Bound the neurons, with `splits` splits for each bound, and close the cases that this settles."""
    cases, folding, refine = run.open_cases, run.folding, None
    if run.goal.reached or not len(cases):
        return
    if splits is not None:
        refine = partial(Tightening(splits, _polytope(run, cases), strategy.uses_wedges(run.settings)).on, run.workers)
        run.standing.note("tightening")
    start, unstable, widths = time.perf_counter(), folding.unstable, folding.upper - folding.lower
    folding.sweep(refine, after_layer=partial(_keep_bounds, run) if refine else None)
    if refine and unstable.any():
        run.stage.narrowing = 1 - float(np.mean((folding.upper - folding.lower)[unstable] / widths[unstable]))
    _keep_bounds(run)
    run.stage.fold_seconds = time.perf_counter() - start
    # The paper's plain SDP can be looser than these bounds, and must not borrow from them.
    if not (strategy.uses_sdp(run.settings) and run.settings.sdp_form == "plain"):
        _close_by_row_bounds(run, cases)


def _new_folding(run: RunState, region: int) -> Folding:
    run.standing.note("first bounds")
    crew = Crew(run.settings.local_workers, run.deadline)
    return Folding(run.network, run.regions[region], crew, [] if run.ledger.proof else None)


def _make_wedges_again(run: RunState) -> None:
    """A snapshot leaves them out, as they are as large as the core."""
    run.standing.note("tightening")
    polytope = _polytope(run, np.union1d(run.open_cases, run.stage.search_cases))
    tightening = Tightening(0, polytope, strategy.uses_wedges(run.settings), narrows=False)
    run.folding.revisit(partial(tightening.on, run.workers))
    _keep_bounds(run)


def _polytope(run: RunState, cases: np.ndarray) -> np.ndarray:
    """The rows over inputs alone that all these cases have."""
    is_goal, members = run.goal.goal_rows(run.folding.region), run.rows_of(cases)
    return np.array([row for row in sorted(set(members[0]).intersection(*members)) if not is_goal[row]], np.int64)


def _keep_bounds(run: RunState) -> None:
    folding, ledger = run.folding, run.ledger
    with ledger.lock:
        run.stage.lower, run.stage.upper = folding.lower.copy(), folding.upper.copy()
        if ledger.proof and folding.evidence:
            ledger.proof.write(folding.evidence)
            folding.evidence.clear()


def _close_by_row_bounds(run: RunState, cases: np.ndarray) -> None:
    region, bounds, standing, members = run.folding.region, run.folding.row_bounds, run.standing, run.rows_of(cases)
    impossible = (bounds < 0) | ((bounds == 0) & region.strict)
    as_goal = np.where(run.goal.goal_rows(region), bounds, np.where(impossible, -np.inf, np.inf))
    values = np.array([as_goal[list(rows)].min(initial=np.inf) for rows in members])
    by_signs = np.array([(impossible & region.strict)[list(rows)].any() for rows in members])
    with run.ledger.lock:
        standing.bounds[cases] = np.minimum(standing.bounds[cases], values)
        closed = cases[(values < run.goal.cutoff) | (values == -np.inf) | by_signs]
        standing.states[closed] = State.CLOSED
        run.ledger.tree.add(
            len(closed), case=closed, bound=standing.bounds[closed], state=State.CLOSED,
            relaxation=RELAXATIONS.index("first"), seconds=run.stage.fold_seconds / len(cases),
        )  # fmt: skip
        if run.ledger.proof:
            run.ledger.proof.write([record("close", cases=closed)])
