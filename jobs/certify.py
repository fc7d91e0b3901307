"""One instance across all nodes of the Ray cluster that this runs on.

python jobs/certify.py NET PROP [options of `distbab verify`]
"""

import sys

from distbab.cli.main import run

if __name__ == "__main__":
    sys.argv[1:1] = ["verify", "--address", "auto"]
    run()
