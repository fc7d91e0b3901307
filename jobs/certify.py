"""One hard instance across all nodes of a Ray cluster.

ray submit cluster.yaml jobs/certify.py -- NET PROP [options of `distbab verify`]
"""

from distbab.cli.job import run_on_cluster

if __name__ == "__main__":
    run_on_cluster("verify")
