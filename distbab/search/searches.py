"""A run's steps that branch and bound on some cases."""

from __future__ import annotations

import numpy as np

from distbab.plan import strategy
from distbab.problem.settings import Settings
from distbab.search.driver import Search
from distbab.search.run_state import RunState


def search_for(run: RunState, cases: np.ndarray, seconds: float, settings: Settings | None = None) -> bool:
    """False if it has used its `seconds`, with no end in sight."""
    workers, standing = run.workers, run.standing
    search = _open_search(run, cases, settings or run.settings)
    standing.note("searching")
    try:
        while search.can_go_on:
            before = search.bound - run.goal.cutoff, search.open_count
            search.run(workers, max(seconds, search.seconds) / 2, standing.sample)
            goes_on = strategy.is_near_its_end(*before, search.bound - run.goal.cutoff, search.open_count)
            if search.seconds >= seconds * (strategy.EXTENSION if goes_on else 1):
                break
    finally:
        run.ledger.search_seconds += search.seconds
    with run.ledger.lock:
        standing.settle(search)
        if not search.open_count:
            standing.search, run.stage.search_cases = None, cases[:0]
    return not search.open_count or run.goal.reached


def abandon_search(run: RunState) -> None:
    with run.ledger.lock:
        if len(run.stage.search_cases):
            run.supersede(slice(run.stage.first_node, None))
        run.standing.search, run.stage.search_cases = None, run.stage.search_cases[:0]


def _open_search(run: RunState, cases: np.ndarray, settings: Settings) -> Search:
    """Continues the search that a snapshot was taken of, if it can."""
    stage, ledger, resumed = run.stage, run.ledger, run.standing.search is None
    run.standing.note("folding")
    job = strategy.make_job(settings, run.network, run.folding, run.as_cases(cases))
    search = Search(job, cases, ledger, run.goal, run.offer, run.deadline, settings.frontier_mib << 20)
    same_order = not ledger.proof or np.array_equal(stage.search_variables, job.core.origin)
    with ledger.lock:
        if resumed and len(stage.search_cases) and stage.search_form == search.form and same_order:
            search.resume(stage.first_node)
        else:
            if resumed:
                abandon_search(run)
            search.start(run.standing.bounds[cases])
        stage.search_cases, stage.search_variables = cases, job.core.origin
        stage.search_form, stage.first_node, run.standing.search = search.form, search.first_node, search
    return search
