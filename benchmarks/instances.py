"""Seeded random instances for the benchmarks. Import it first: it gives BLAS one thread."""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
from itertools import pairwise

import numpy as np

from distbab.bounds.cases import MAX_CASES_AT_ONCE, Cases
from distbab.bounds.neuron_bounds import Folding
from distbab.branching.worst_case import WorstCase
from distbab.formats.sources import load_model
from distbab.plan.statistics import Ledger
from distbab.pools.dispatch import Dispatcher
from distbab.problem.deadline import Deadline
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.relax.crew import Crew
from distbab.search.driver import Search
from distbab.search.goals import FindWitness
from distbab.search.tasks import Job, Pool


def random_instance(sizes: list[int], radius: float, limit: float, seed: int = 0) -> tuple[Model, Property]:
    """The claim that a network's one output is at most `limit` on a ball around 0."""
    rng = np.random.default_rng(seed)
    layers = [(rng.normal(size=(m, n)) / np.sqrt(n), 0.05 * rng.normal(size=m)) for n, m in pairwise([*sizes, 1])]
    return load_model(layers), Property.ball(np.zeros(sizes[0]), radius).outputs_satisfy([[1]], [limit])


def image_sized() -> tuple[Model, Property]:
    """A core of about 700 neurons, on which a search does not end."""
    return random_instance([784, 256, 256, 256], 0.03, 1.5)


def first_job(model: Model, prop: Property, relaxation: str = "dual") -> Job:
    region = prop.regions[0]
    folding = Folding(model.network, region, Crew(1, Deadline()))
    folding.sweep()
    cases = Cases.of(list(region.cases[:MAX_CASES_AT_ONCE]), region.on_outputs)
    return Job(folding.core(cases.rows), cases, relaxation, WorstCase())


def started_search(model: Model, job: Job, pool: Pool) -> tuple[Search, Dispatcher, Ledger]:
    ledger, cases = Ledger(None, time.monotonic()), np.arange(len(job.cases))
    search = Search(job, cases, ledger, FindWitness(model), lambda _: None, Deadline())
    search.start(np.full(len(cases), np.inf))
    return search, Dispatcher(pool, ledger, Deadline()), ledger


def nodes_per_second(model: Model, job: Job, pool: Pool, seconds: float) -> float:
    search, workers, _ = started_search(model, job, pool)
    search.run(workers, 2.0, lambda: None)  # until the frontier can fill the batches
    nodes, start = search.bounded, search.seconds
    search.run(workers, seconds, lambda: None)
    pool.close()
    return (search.bounded - nodes) / (search.seconds - start)
