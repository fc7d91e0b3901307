"""The networks and the property that a command line names."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from distbab.formats.network_lists import by_name, is_network_list, parse_network_list
from distbab.problem.errors import InputError

NetworkFiles = Path | dict[str, Path]


def files_of(arguments: Namespace) -> tuple[NetworkFiles, Path]:
    """From `NET PROP`, where NET may be VNN-COMP's list of networks, or from `PROP --network NAME=NET ...`."""
    if (arguments.property is None) == (arguments.named is None):
        raise InputError("give either NET PROP, or PROP --network NAME=NET")
    if arguments.named is None:
        if not is_network_list(arguments.network):
            return Path(arguments.network), arguments.property
        named, prop = parse_network_list(arguments.network), arguments.property
    else:
        pairs = [word.partition("=")[::2] for word in arguments.named]
        if not all(name and file for name, file in pairs):
            raise InputError("--network takes NAME=NET: the network's name in the query, and its file")
        named, prop = by_name(pairs), Path(arguments.network)
    return {name: Path(file) for name, file in named.items()}, prop


def paths_in(network: object, prop: object) -> list[Path]:
    sources = [*(network.values() if isinstance(network, dict) else [network]), prop]
    return [source for source in sources if isinstance(source, Path)]
