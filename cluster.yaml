# A Ray cluster on hosts that you can reach by ssh. Each needs Python 3.11 or later (the same version
# on all), with venv and pip, and rsync. Run `ray up cluster.yaml` from this folder.
# docs/cluster.md explains the rest.

# ---- Edit these ----
provider:
  type: local
  head_ip: HEAD_ADDRESS
  worker_ips: [WORKER_ADDRESSES]
auth:
  ssh_user: LOGIN
  ssh_private_key: ~/.ssh/id_ed25519 # it is copied to the head, which sets up the workers
# ---------------------

cluster_name: distbab
auth_mode: token # Ray's ports listen on all interfaces

file_mounts:
  ~/distbab-source/distbab: distbab
  ~/distbab-source/jobs: jobs
  ~/distbab-source/pyproject.toml: pyproject.toml
  ~/distbab-source/constraints.txt: constraints.txt
  ~/distbab-source/README.md: README.md
rsync_exclude: ["**/__pycache__"]

setup_commands:
  - test -x ~/distbab-venv/bin/pip || python3 -m venv ~/distbab-venv
  - rm -rf ~/distbab-source/build && ~/distbab-venv/bin/pip install --quiet --constraint ~/distbab-source/constraints.txt ~/distbab-source'[cluster]'
  - ~/distbab-venv/bin/distbab compile
  # The switches that keep Ray and MLflow from contacting other hosts, for every later command.
  - ~/distbab-venv/bin/python -m distbab.pools.ray_node environment > ~/.distbab-environment
  - grep -qs distbab-environment ~/.bashrc || printf '\n. ~/.distbab-environment\n' >> ~/.bashrc

# `ray up` exports its own values of these variables, so they are set again here. The newer autoscaler
# starts only some of a fixed list of hosts.
head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; RAY_USAGE_STATS_ENABLED=0 RAY_enable_autoscaler_v2=0 python -m distbab.pools.ray_node start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; RAY_USAGE_STATS_ENABLED=0 python -m distbab.pools.ray_node start --address=$RAY_HEAD_IP:6379
