"""Many instances at once on a Ray cluster. Idle workers join the hard ones that remain.

ray submit cluster.yaml jobs/bench.py -- INSTANCES.csv [options of `distbab bench`]
"""

from distbab.cli.job import run_on_cluster

if __name__ == "__main__":
    run_on_cluster("bench")
