"""Two Ray actors against one.

python benchmarks/ray_scaling.py [LIMIT]     (a lower limit makes a longer search)
"""

from __future__ import annotations

from instances import first_job, image_sized, nodes_per_second, random_instance  # isort: skip

import sys

from distbab.pools.ray_cluster import connected
from distbab.problem.settings import Settings
from distbab.session.session import Session


def main() -> None:
    finite = random_instance([30, 100], 1.0, float(sys.argv[1]) if sys.argv[1:] else 3.7)
    with connected("local", 2):
        from distbab.pools.ray_pool import RayPool

        model, prop = image_sized()
        one, two = (nodes_per_second(model, first_job(model, prop), RayPool(size), 10) for size in (1, 2))
        print(f"{one:,.0f} nodes/s on one actor, {two:,.0f} on two: {two / one:.2f} times as many", flush=True)
        seconds = []
        for workers in 1, 2:
            with Session(Settings(address="auto", workers=workers, relaxation="lp", track=False)) as session:
                result, _ = session.verify(*finite)
            seconds.append(result.search_seconds)
            print(
                f"{workers} actor(s): {result.verdict} after {seconds[-1]:.1f} s and {result.nodes:,} nodes", flush=True
            )
        print(f"two finish {seconds[0] / seconds[1]:.2f} times sooner")


if __name__ == "__main__":
    main()
