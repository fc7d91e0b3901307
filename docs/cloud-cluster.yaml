# An autoscaling cluster on AWS. NOT RUN: it is only validated against Ray's schema.
# Run `ray up docs/cloud-cluster.yaml` from the checkout's root. Ask a job for `--workers N`: the
# actors that wait for a CPU are what makes Ray add nodes, and each gets work as it joins.
cluster_name: distbab
auth_mode: token
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # the driver has this machine to itself
    node_config:
      InstanceType: m7a.2xlarge
      ImageId: IMAGE_WITH_PYTHON_3_11
  worker:
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c7a.8xlarge
      ImageId: IMAGE_WITH_PYTHON_3_11
      InstanceMarketOptions: {MarketType: spot} # a lost node costs only its running tasks

file_mounts:
  ~/distbab-source/distbab: distbab
  ~/distbab-source/jobs: jobs
  ~/distbab-source/pyproject.toml: pyproject.toml
  ~/distbab-source/constraints.txt: constraints.txt
  ~/distbab-source/README.md: README.md
rsync_exclude: ["**/__pycache__"]

setup_commands:
  - test -x ~/distbab-venv/bin/pip || python3 -m venv ~/distbab-venv
  - ~/distbab-venv/bin/pip install --quiet --constraint ~/distbab-source/constraints.txt ~/distbab-source'[cluster]' boto3
  - ~/distbab-venv/bin/distbab compile
  - ~/distbab-venv/bin/python -m distbab.pools.ray_node environment > ~/.distbab-environment
  - grep -qs distbab-environment ~/.bashrc || printf '\n. ~/.distbab-environment\n' >> ~/.bashrc

head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; RAY_USAGE_STATS_ENABLED=0 python -m distbab.pools.ray_node start --head --port=6379 --node-ip-address=$(hostname -I | cut -d' ' -f1) --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; RAY_USAGE_STATS_ENABLED=0 python -m distbab.pools.ray_node start --address=$RAY_HEAD_IP:6379
