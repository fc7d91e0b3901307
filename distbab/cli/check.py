"""`distbab check`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from distbab.cli.output import print_json, say, tell
from distbab.session.checking import check_file


def check(arguments: Namespace) -> int:
    result = check_file(arguments.network, arguments.property, arguments.proof, arguments.output)
    if arguments.json:
        print_json(asdict(result))
    else:
        say("valid" if result.valid else "invalid")
    tell(f"{arguments.proof}: {result.reason}.")
    return 0 if result.valid else 3
