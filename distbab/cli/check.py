"""`distbab check`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from distbab.cli.arguments import settings_from
from distbab.cli.files import files_of
from distbab.cli.output import print_json, say, tell
from distbab.problem.errors import InputError
from distbab.session.checking import check_file


def check(arguments: Namespace) -> int:
    if arguments.named and arguments.proof is None:
        arguments.property, arguments.proof = None, arguments.property
    if arguments.proof is None:
        raise InputError("give either NET PROP PROOF, or PROP PROOF --network NAME=NET")
    result = check_file(*files_of(arguments), arguments.proof, settings_from(arguments))
    if arguments.json:
        print_json(asdict(result))
    else:
        say("valid" if result.valid else "invalid")
    tell(f"{arguments.proof}: {result.reason}.")
    return 0 if result.valid else 3
