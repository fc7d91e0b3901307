"""Starting an embedded Ray or joining a cluster, without contacting anything else."""

from __future__ import annotations

import logging
import os
import secrets
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distbab.problem.errors import InputError
from distbab.problem.offline import RAY_ADDRESSING, stay_offline

MAX_TEMP_PATH = 40  # Ray's socket paths must fit in 107 bytes


@contextmanager
def connected(address: str, workers: int) -> Iterator[None]:
    """A Ray that already runs here is used as it is."""
    stay_offline(RAY_ADDRESSING)
    import ray

    if ray.is_initialized():
        yield
    elif address == "local":
        with _embedded(workers):
            yield
    else:
        _join(address)
        try:
            yield
        finally:
            ray.shutdown()


@contextmanager
def _embedded(workers: int) -> Iterator[None]:
    import ray
    from ray._private import ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = os.environ[next(iter(RAY_ADDRESSING))] == "1"  # Ray may be imported already
    base = tempfile.gettempdir()
    with tempfile.TemporaryDirectory(
        prefix="distbab", dir=base if len(base) + 16 <= MAX_TEMP_PATH else "/tmp", ignore_cleanup_errors=True
    ) as folder:
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))  # or Ray writes one to the user's home
        with _without_api_server():
            ray.init(
                address="local", num_cpus=workers, num_gpus=0, include_dashboard=False, log_to_driver=False,
                logging_level=logging.ERROR, object_store_memory=2**30, _temp_dir=folder,
            )  # fmt: skip
        try:
            yield
        finally:
            ray.shutdown()


def find_own_address_by(head: str) -> None:
    """Make this process take the address from which it reaches `head`. Ray has no public switch for it."""
    from ray._common.network_utils import node_ip_address_from_perspective
    from ray._private import ray_constants, services

    ray_constants.ENABLE_RAY_CLUSTER = True
    services.node_ip_address_from_perspective = lambda _=None: node_ip_address_from_perspective(head)


def _join(address: str) -> None:
    import ray
    from ray._private import services

    try:
        head = services.get_ray_address_from_environment(address, None) if address == "auto" else address
        host, _, port = head.rpartition(":")
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()  # Ray would try for minutes
        find_own_address_by(head)
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except (OSError, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"cannot join a Ray cluster at {address}: {error}") from None


@contextmanager
def _without_api_server() -> Iterator[None]:
    """That process probes cloud metadata addresses, even with no dashboard. Ray has no public switch for it."""
    from ray._private.node import Node

    kind: Any = Node
    start, kind.start_api_server = kind.start_api_server, lambda *_, **__: None
    try:
        yield
    finally:
        kind.start_api_server = start
