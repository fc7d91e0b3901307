"""The own SDP method against SCS, and a family of instances that needs the SDP.

python benchmarks/sdp.py [speed | family]
"""

from __future__ import annotations

from instances import first_job, random_instance  # isort: skip

import sys
import time

import numpy as np

from distbab.problem.deadline import Deadline
from distbab.problem.settings import Settings
from distbab.relax.cvxpy_solvers import CvxpySdp
from distbab.relax.sdp.certificate import SdpSolver, certify
from distbab.relax.sdp.interior_point import InteriorPoint
from distbab.relax.sdp.lifting import lift
from distbab.session.session import Session


def timed(solver: SdpSolver, sizes: list[int], seed: int = 0) -> tuple[float, float, float]:
    """Seconds, the solver's own value, and the certified bound."""
    job = first_job(*random_instance(sizes, 1.0, 0.0, seed))
    problem, _ = lift(
        job.formulation.core,
        job.formulation.cases.roles[0],
        job.formulation.core.lower,
        job.formulation.core.upper,
        cuts=True,
        keep_active=False,
    )
    start = time.perf_counter()
    solution = solver.solve(problem, -np.inf, Deadline())
    assert solution
    bound, _, _ = certify(problem, solution.multipliers)
    return time.perf_counter() - start, problem.objective @ solution.moments, bound


def speed() -> None:
    timed(InteriorPoint(), [5, 5])  # loads the libraries
    native, scs = (timed(solver, [40, 100]) for solver in (InteriorPoint(), CvxpySdp("scs")))
    for name, result in ("native", native), ("SCS", scs):
        print("40 x 100, {}: {:.2f} s, value {:.6f}, certified {:.6f}".format(name, *result))
    print(f"native is {scs[0] / native[0]:.0f} times as fast")
    for inputs in 100, 784:
        print(f"{inputs} x 50, native: {timed(InteriorPoint(), [inputs, 50])[0]:.2f} s")


def family() -> None:
    """40 inputs in [-1, 1] and 120 neurons, with the limit 2% below the SDP's bound at the root."""
    with Session(Settings(timeout=60, track=False)) as session:
        for seed in range(2):
            instance = random_instance([40, 120], 1.0, 0.98 * timed(InteriorPoint(), [40, 120], seed)[2], seed)
            for relaxation in "lp", "sdp", "auto":
                result, record = session.verify(*instance, relaxation=relaxation)
                ending = f"{result.nodes:,} nodes, bound {record.history[-1].bound:+.2f}"
                print(f"seed {seed}, {relaxation}: {result.verdict} in {result.seconds:.1f} s, {ending}", flush=True)


if __name__ == "__main__":
    for part in speed, family:
        if sys.argv[1:] in ([], [part.__name__]):
            part()
