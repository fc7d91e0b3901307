"""`distbab check`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from distbab.cli.arguments import settings_from
from distbab.cli.files import files_of
from distbab.cli.output import print_json, range_lines, say, tell, tell_warning
from distbab.problem.errors import InputError
from distbab.session.checking import check_file
from distbab.session.comparison import Comparison
from distbab.session.question import Subject, bounded_by


def check(arguments: Namespace) -> int:
    subject, prop, path = _sorted_out(arguments)
    bounded = bounded_by(arguments.maximize, arguments.minimize, arguments.ranges)
    result = check_file(subject, prop, path, settings_from(arguments), bounded)
    if arguments.json:
        print_json(asdict(result))
    else:
        say("valid" if result.valid else "invalid")
        if result.lower is not None and result.upper is not None:
            say(*range_lines(result.lower, result.upper, result.names))
    tell(f"{path}: {result.reason}.")
    tell_warning(result.warning)
    return 0 if result.valid else 3


def _sorted_out(arguments: Namespace) -> tuple[Subject, Path, Path]:
    """What the file is about, the property, and the file."""
    if arguments.last or arguments.same_class or arguments.tolerance is not None:
        if arguments.named or not arguments.last:
            raise InputError("for a comparison, give NET OTHER PROP PROOF")
        networks = Path(arguments.network), arguments.property
        return Comparison.of(*networks, arguments.tolerance, arguments.same_class), arguments.proof, arguments.last
    if arguments.named and arguments.proof is None:
        arguments.property, arguments.proof = None, arguments.property
    if arguments.proof is None:
        raise InputError("give either NET PROP PROOF, or PROP PROOF --network NAME=NET")
    return *files_of(arguments), arguments.proof
