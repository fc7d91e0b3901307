"""`distbab check`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from distbab.cli.arguments import settings_from
from distbab.cli.files import files_of
from distbab.cli.output import print_json, range_lines, say, tell, tell_warning
from distbab.problem.errors import InputError
from distbab.session.checking import check_file
from distbab.session.question import bounded_by


def check(arguments: Namespace) -> int:
    if arguments.named and arguments.proof is None:
        arguments.property, arguments.proof = None, arguments.property
    if arguments.proof is None:
        raise InputError("give either NET PROP PROOF, or PROP PROOF --network NAME=NET")
    bounded = bounded_by(arguments.maximize, arguments.minimize, arguments.ranges)
    result = check_file(*files_of(arguments), arguments.proof, settings_from(arguments), bounded)
    if arguments.json:
        print_json(asdict(result))
    else:
        say("valid" if result.valid else "invalid")
        if result.lower is not None and result.upper is not None:
            say(*range_lines(result.lower, result.upper, result.names))
    tell(f"{arguments.proof}: {result.reason}.")
    tell_warning(result.warning)
    return 0 if result.valid else 3
