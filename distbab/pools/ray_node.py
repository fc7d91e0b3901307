"""Run on a cluster's hosts by `cluster.yaml`.

python -m distbab.pools.ray_node environment    the lines for a shell to source
python -m distbab.pools.ray_node start ...      `ray start`, without contacting other hosts
"""

from __future__ import annotations

import json
import shlex
import sys
from pathlib import Path

from distbab.pools.ray_cluster import find_own_address_by
from distbab.problem.offline import RAY_ADDRESSING, SWITCHES, stay_offline

ON_A_CLUSTER = {"RAY_AUTH_MODE": "token", "DISTBAB_UPLOAD": "later"}  # runs wait on the head, to be fetched


def main() -> None:
    if sys.argv[1:] == ["environment"]:
        print(f"export PATH={shlex.quote(str(Path(sys.executable).parent))}:$PATH")
        for name, value in (SWITCHES | RAY_ADDRESSING | ON_A_CLUSTER).items():
            print(f'export {name}="${{{name}-{value}}}"')
        return
    stay_offline(RAY_ADDRESSING)
    from ray.scripts.scripts import main as ray_main

    options = dict(word.split("=", 1) for word in sys.argv if "=" in word)
    head = options.get("--address") or options.get("--node-ip-address")
    if head is None:
        head = json.loads(Path("~/ray_bootstrap_config.yaml").expanduser().read_text())["provider"]["head_ip"]
    find_own_address_by(head if ":" in head else f"{head}:6379")
    ray_main()


if __name__ == "__main__":
    main()
