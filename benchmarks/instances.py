"""Seeded random instances for the benchmarks. Import it first: it gives BLAS one thread."""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from contextlib import nullcontext
from itertools import pairwise

import numpy as np

from distbab.bounds.cases import MAX_CASES_AT_ONCE, Cases
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.formats.sources import load_model
from distbab.plan.method import Method
from distbab.plan.steps import search_job
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.pools.pool import Pool
from distbab.problem.deadline import Deadline
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.search.driver import Output, Search
from distbab.search.goals import FindWitness
from distbab.search.tree import Tree
from distbab.search.worker import SearchJob


def random_instance(sizes: list[int], radius: float, limit: float, seed: int = 0) -> tuple[Model, Property]:
    """The claim that a network's one output is at most `limit` on a ball around 0."""
    rng = np.random.default_rng(seed)
    layers = [(rng.normal(size=(m, n)) / np.sqrt(n), 0.05 * rng.normal(size=m)) for n, m in pairwise([*sizes, 1])]
    return load_model(layers), Property.ball(np.zeros(sizes[0]), radius).outputs_satisfy([[1]], [limit])


def image_sized() -> tuple[Model, Property]:
    """A core of about 700 neurons, on which a search does not end."""
    return random_instance([784, 256, 256, 256], 0.03, 1.5)


def first_job(model: Model, prop: Property, split: str = "neuron") -> SearchJob:
    region = prop.regions[0]
    (bounds := NeuronBounds(model.network, region, Dispatcher(InlinePool, Deadline()))).propagate()
    cases = Cases.of(list(region.cases[:MAX_CASES_AT_ONCE]), region.on_outputs)
    return search_job(Method.of(Settings(relaxation="lp", split=split, attack=False)), model.network, bounds, cases)


def started_search(model: Model, job: SearchJob, pool: Pool) -> tuple[Search, Dispatcher, Tree]:
    output = Output(Tree(), None, nullcontext(), lambda _: None, lambda _: None)
    search = Search(job, np.arange(len(job.formulation.cases)), FindWitness(model), output)
    search.start(np.full(len(search.case_ids), np.inf))
    return search, Dispatcher(lambda: pool, Deadline()), output.tree


def nodes_per_second(model: Model, job: SearchJob, pool: Pool, seconds: float) -> float:
    search, workers, _ = started_search(model, job, pool)
    search.run(workers, 2.0, lambda: None)  # until the frontier can fill the batches
    nodes, start = search.bounded, search.seconds
    search.run(workers, seconds, lambda: None)
    pool.close()
    return (search.bounded - nodes) / (search.seconds - start)
