"""Branching rules on deep networks, by nodes and by CPU seconds, on the instances that need branching.

    python jobs/paper_rules.py INSTANCES.csv [--count N] [--max-branches 2000] [--journal FILE]

Each instance gets one set of neuron bounds, from the paper's LP, which all the rules share. A rule
then searches its open cases, the nearest to closing first, in batches of a fixed size, on one core.
No clock shapes a search, so the nodes do not depend on the machine's load.
"""

from __future__ import annotations

import time
from argparse import Namespace
from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress
from pathlib import Path
from typing import Any, cast

import numpy as np

from distbab.attack.gradient import StepSchedule
from distbab.bounds.cases import MAX_CASES_AT_ONCE, Cases
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.tightening import Tightening
from distbab.cli.arguments import settings_from
from distbab.cli.job import job_parser, log_table, show_table
from distbab.cli.journal import Journal, add_journal_option
from distbab.cli.main import run
from distbab.cli.output import tell
from distbab.plan import steps
from distbab.plan.fingerprint import fingerprint
from distbab.plan.method import Method
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.pools.pool import WorkerId
from distbab.problem.deadline import Deadline
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.relax.dual import DualRelaxation
from distbab.search.frontier import Frontier
from distbab.search.goals import FindWitness
from distbab.search.messages import Slice
from distbab.search.worker import SearchJob
from distbab.session.batch import listed_questions
from distbab.session.question import Load, load_as_set
from distbab.session.session import Session

RULES = "lp-surrogate", "lp-simplified", "worst-case", "k-fsb"
BASELINE = "k-fsb"
BRANCHES = 2000

Searched = dict[str, Any]  # one rule on one instance: the nodes and CPU seconds of each case that it closed, and in all


class DualAlone(DualRelaxation):
    defers_to_highs = False  # which gets a share of the clock's time


def open_cases(model: Model, prop: Property, seed: int) -> tuple[NeuronBounds, Cases | None]:
    """The neuron bounds, and the cases that they leave open, unless an attack finds a witness."""
    if len(prop.regions) != 1:
        raise InputError("the rules are compared only on properties with one input region")
    region, goal, workers = prop.regions[0], FindWitness(model), Dispatcher(InlinePool, Deadline())
    bounds = NeuronBounds(model.network, region, workers)

    def not_refuted(members: steps.Members) -> steps.Members:
        return list(compress(members, ~steps.bound_by_rows(bounds, members, goal)[1]))

    bounds.propagate()
    if not (members := not_refuted(list(region.cases))):
        return bounds, None
    if len(members) > MAX_CASES_AT_ONCE:
        raise InputError(f"the rules are compared only on properties with at most {MAX_CASES_AT_ONCE} open cases")
    cases = Cases.of(members, region.on_outputs)
    for found in steps.attack(bounds, cases, StepSchedule(20), 0.0, np.random.default_rng(seed)):
        if any(goal.offer(region, bounds.input_at(t)) is not None for t in found.best(1, goal.target).points):
            return bounds, None
    bounds.propagate(partial(Tightening(0, steps.common_polytope(members, region.on_outputs), False).on, workers))
    return bounds, Cases.of(members, region.on_outputs) if (members := not_refuted(members)) else None


def searched(job: SearchJob, order: list[int], budget: int) -> Searched:
    solve, closed, nodes, branches = job.start(WorkerId(0, "", 0)), [], 0, 0
    start = time.thread_time()
    for case in order:
        frontier, before, is_stuck = Frontier(job.roots().take(np.array([case]))), (nodes, time.thread_time()), False
        while frontier.size and branches < budget and not is_stuck:
            # A slice of no time is one batch.
            subtree = solve(Slice(frontier.pop(DualAlone.least_batch), 0.0, Deadline(), 0.0, np.inf))
            frontier.push(subtree.open)
            nodes, is_stuck = nodes + subtree.bounded, bool(subtree.undecided_cases)
            branches += int(np.count_nonzero(subtree.records["side"] > 0))
        if frontier.size or is_stuck:
            break
        closed.append([nodes - before[0], time.thread_time() - before[1]])
    return {"cases": len(order), "closed": closed, "nodes": nodes, "seconds": time.thread_time() - start}


def compared(model: Model, prop: Property, settings: Settings, budget: int) -> dict[str, Searched]:
    """By rule. It is empty if the instance is settled with no split."""
    bounds, cases = open_cases(model, prop, settings.seed)
    if cases is None:
        return {}
    job = steps.search_job(Method.of(settings), model.network, bounds, cases)
    job = replace(job, relaxation=DualAlone, attack=False)
    at_root = DualAlone(job.formulation).bound(job.roots(), 0.0, Deadline()).bound
    order, found = [int(case) for case in np.argsort(at_root) if not at_root[case] < 0], {}
    for name in RULES if order else ():
        rule = Method.of(replace(settings, branching=name)).rule
        prepared = rule.prepared(model.network, job.formulation.core, bounds.middle)
        found[name] = searched(replace(job, rule=prepared), order, budget)
    return found


def summary(instances: list[dict[str, Searched]], rule: str) -> dict[str, Any]:
    """Ratios are geometric means, over the cases that both this rule and the baseline close."""
    own = [instance[rule] for instance in instances]
    pairs = [pair for i in instances for pair in zip(i[rule]["closed"], i[BASELINE]["closed"], strict=False)]
    ratios = np.exp(np.mean([np.log(np.divide(*pair)) for pair in pairs], 0)).round(2).tolist() if pairs else ["", ""]
    return {
        "branching": rule,
        "instances": len(own),
        "certified": sum(len(its["closed"]) == its["cases"] for its in own),
        "cases": sum(its["cases"] for its in own),
        "closed": sum(len(its["closed"]) for its in own),
        "nodes": sum(its["nodes"] for its in own),
        "CPU seconds": round(sum(its["seconds"] for its in own), 1),
        f"closed by {BASELINE} too": len(pairs),
        "with fewer nodes": sum(mine[0] < theirs[0] for mine, theirs in pairs),
        "with more nodes": sum(mine[0] > theirs[0] for mine, theirs in pairs),
        "ratio of nodes": ratios[0],
        "ratio of CPU seconds": ratios[1],
    }


def experiment(arguments: Namespace) -> int:
    given = settings_from(arguments)
    if given.address is not None:
        raise InputError("the rules are compared on one core, so --address has no use here")
    settings = replace(given, relaxation="lp", split="neuron", solver="native", max_branches=None)
    budget, instances = BRANCHES if given.max_branches is None else given.max_branches, []
    with Session(settings) as session:
        journal, load = Journal(arguments.journal, settings), lru_cache(1)(load_as_set)
        for question in listed_questions(arguments.instances, settings)[: arguments.count]:
            whole, prop = question.pose(cast(Load, load))
            model = whole.searched(prop)
            key = question.property_name, fingerprint(model.network, prop, "verify")[:20], budget
            if journal.get(key) is None:
                journal.add(key, compared(model, prop, settings, budget))
            if found := journal.get(key):
                instances.append(found)
                closed = ", ".join(f"{rule} {len(its['closed'])}" for rule, its in found.items())
                tell(f"{question.property_name}: of {found[BASELINE]['cases']} open cases, {closed}")
        rows = [summary(instances, rule) for rule in RULES]
        return show_table(arguments, rows, log_table(session, "paper: rules by nodes", arguments, rows))


if __name__ == "__main__":
    parser = job_parser(__doc__)
    parser.add_argument("instances", type=Path, metavar="INSTANCES.csv")
    parser.add_argument("--count", type=int, metavar="N", help="use only the first N instances")
    add_journal_option(parser)
    run(parser, experiment)
