"""The commands and their options."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import distbab
from distbab.cli.capabilities import CAPABILITIES
from distbab.cli.words import Parser, number
from distbab.problem.settings import CHOICES, Settings

NewCommand = Callable[..., argparse.ArgumentParser]


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="distbab", description="A verifier for neural networks.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=distbab.__version__)
    parser.add_argument("--name", action="version", version="distbab", help="show the program's name and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_commands in _add_searches, _add_data_commands, _add_others:
        add_commands(partial(_command, commands))
    parser.commands = commands.choices
    return parser


def _command(commands: Any, name: str, handler: str, summary: str, searches: bool = False) -> argparse.ArgumentParser:
    """`handler` is the module of `cli` that has a function of this name."""
    added: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    added.set_defaults(handler=handler)
    if searches:
        add_search_options(added)
    return added


def _add_searches(command: NewCommand) -> None:
    summary = "Prove that no input gives an unsafe output (unsat), or find one (sat)."
    _add_evidence(_on_files(command("verify", "single", summary, searches=True)))

    summary = "Prove that two networks agree on a property's inputs (unsat), or find one on which they differ (sat)."
    add = (compare := command("compare", "single", summary, searches=True)).add_argument
    add("network", type=Path, metavar="NET", help="an ONNX file")
    add("other", type=Path, metavar="OTHER", help="another, with as many inputs and outputs")
    add("property", type=Path, metavar="PROP", help="a VNN-LIB file, of which only the inputs count")
    _add_agreement(compare, required=True)
    _add_evidence(compare)

    summary = "Bracket the maximum or minimum of a linear function over a property's inputs."
    bound = _on_files(command("bound", "single", summary, searches=True))
    _add_objectives(bound.add_mutually_exclusive_group(required=True), 'such as "Y_0 - 2*Y_1"')
    _add_bound_options(bound)

    ranges = _on_files(command("ranges", "ranges", "Every output's range over a property's inputs.", searches=True))
    ranges.add_argument("--splits", type=int, metavar="N", help="quicker, and looser: N splits a bound, and no search")
    _add_bound_options(ranges)

    summary = "Verify the rows of a VNN-COMP instance list, on one pool."
    _add_list_options(command("bench", "bench", summary, searches=True))


def _add_objectives(group: Any, meaning: str) -> None:
    for sense in "--maximize", "--minimize":
        group.add_argument(sense, metavar="EXPR", help=meaning)


def _add_bound_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--gap", type=number, metavar="G", help="stop within G of a value that is reached (default: 1e-4)"
    )
    parser.add_argument("--proof", type=Path, metavar="FILE", help="write a proof of the bounds, for `distbab check`")


def _add_evidence(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--result", type=Path, metavar="FILE", help="write the verdict and any witness, as VNN-COMP does")
    add("--proof", type=Path, metavar="FILE", help="write a proof of unsat, for `distbab check`")


def _add_agreement(parser: argparse.ArgumentParser, required: bool) -> None:
    add = parser.add_mutually_exclusive_group(required=required).add_argument
    add("--tolerance", type=number, metavar="D", help="the two networks' outputs differ by at most D")
    add("--same-class", action="store_true", help="the two networks pick the same class")


def _add_data_commands(command: NewCommand) -> None:
    summary = "Certified and attacked accuracy on a labelled data set."
    add = _on_data(command("robustness", "data", summary, searches=True)).add_argument
    add("--epsilon", type=number, nargs="+", required=True, metavar="E", help="radii, before the mean and deviation")

    summary = "For each sample, the largest certified and smallest attacked radius."
    add = _on_data(command("radius", "data", summary, searches=True)).add_argument
    add("--max-radius", type=number, metavar="R", help="default: the spread of the data")
    closeness = "stop when the two are this close, relatively (default: 0.02)"
    add("--tolerance", type=number, default=0.02, metavar="T", help=closeness)


def _add_others(command: NewCommand) -> None:
    summary = "Check a proof, or the witness in a result file, without searching."
    add = (check := _on_files(command("check", "check", summary))).add_argument
    check.epilog = "For `compare`: distbab check NET OTHER PROP PROOF, with its --tolerance D or --same-class."
    _add_objectives(claims := check.add_mutually_exclusive_group(), "for a proof from `bound`: as it was given there")
    claims.add_argument("--ranges", action="store_true", help="for a proof from `ranges`")
    add("proof", type=Path, metavar="PROOF").required = False  # `cli.check` sorts the three out
    add("last", type=Path, help=argparse.SUPPRESS).required = False
    _add_agreement(check, required=False)
    _add_reading_options(add)
    add("--json", action="store_true", help="print one JSON object and nothing else")

    add = command("report", "store", "Save a run's report as one self-contained HTML page.").add_argument
    add("run", nargs="?", metavar="RUN", help="an MLflow run's id or name (default: the latest)")
    add("--out", type=Path, metavar="FILE", help="default: report-RUN.html")
    add = command("ui", "store", "Serve MLflow's UI, on loopback, for the store that distbab logs to.").add_argument
    add("--port", type=int, default=5000, help="default: 5000")
    add = command("upload", "store", "Send the runs that the store could not take at the time.").add_argument
    add("--from", dest="folder", type=Path, metavar="DIR", help="another machine's folder of waiting runs")
    command("compile", "compile", "Compile the kernels for this CPU now, rather than during the first runs.")
    asked = command("supports", "capabilities", "Answer VNN-LIB 2.0's questions about what this verifier can do.")
    group = asked.add_mutually_exclusive_group(required=True)
    for name in CAPABILITIES:
        group.add_argument(name, dest="capability", action="store_const", const=name)


def _on_files(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    """`cli.files` reads these."""
    add = parser.add_argument
    add(
        "network",
        metavar="NET",
        help="an ONNX or .nnet file, or VNN-COMP's list of several. Leave it out with --network",
    )
    # With nargs="?", no option could stand between the two.
    add("property", type=Path, metavar="PROP", help="a VNN-LIB file").required = False
    add("--network", dest="named", action="append", metavar="NAME=NET", help="for each network of a VNN-LIB 2.0 query")
    return parser


def _on_data(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("network", type=Path, metavar="NET", help="an ONNX classifier")
    parser.add_argument("data", type=Path, metavar="DATA", help="an .npz with x and y, or a CSV with a sample to a row")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for the table, the adversarial inputs and the report (default: a new folder)",
    )
    add_data_options(parser)
    return parser


def add_data_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("data").add_argument
    add("--norm", metavar="inf|2|1", help="in which a radius is measured (default: inf, the largest change)")
    add("--count", type=int, metavar="N", help="use only the first N samples")
    add("--label-column", metavar="COLUMN", help="in a CSV: first, last, a name, or a number from 1")
    add("--divide-by", type=number, metavar="D", help="default: 255 for uint8 data, or else 1")
    add(
        "--clip",
        type=number,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the valid range (default: 0 1 for uint8 data, or else none)",
    )
    add(
        "--mean",
        type=number,
        nargs="+",
        metavar="M",
        help="subtracted after the perturbation: one value, or one to a channel or feature",
    )
    add("--std", type=number, nargs="+", metavar="S", help="divided by after that")
    add(
        "--feature-radii",
        type=number,
        nargs="+",
        metavar="R",
        help="each feature or channel moves by its R times the radius",
    )


def _add_reading_options(add: Callable[..., object]) -> None:
    add("--output", metavar="NAME,...", help="the graph's outputs or hidden tensors to use (default: all but a label)")
    units = "a .nnet file with its limits and scaling (default), or its layers alone"
    add("--nnet-units", choices=CHOICES["nnet_units"], help=units)
    add("--rounding", choices=CHOICES["rounding"], help="with float32, unsat must also hold on a float32 runtime")


def _add_list_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("instances", type=Path, metavar="INSTANCES.csv", help="rows of network, property, timeout")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write a CSV row for each instance")
    parser.add_argument(
        "--results", type=Path, metavar="DIR", help="write the n-th instance's verdict and witness to DIR/n.txt"
    )


def add_search_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--timeout",
        type=float,
        metavar="S",
        help="seconds of wall clock for an instance (default: no limit; 60 for a sample)",
    )
    add("--json", action="store_true", help="print one JSON object and nothing else")
    _add_reading_options(add)
    add("--checkpoint", type=Path, metavar="DIR", help="save the search there as it goes, and resume from it")
    add = parser.add_argument_group("method").add_argument
    add("--relaxation", metavar="auto|lp|sdp")
    add("--solver", metavar="auto|native|highs|mosek|clarabel|scs")
    add("--sdp-form", choices=CHOICES["sdp_form"], help="with the triangle's cuts (default), or as in the paper")
    add("--branching", metavar="NAME", help="the branching rule (default: worst-case)")
    add("--split", choices=CHOICES["split"], help="what to split; auto takes inputs if 20 or fewer vary")
    add("--max-branches", type=int, metavar="N", help="split the worst open leaf at most N times")
    add("--no-attack", dest="attack", action="store_false", help="look for a witness only through the search")
    add("--seed", type=int, metavar="N")
    add = parser.add_argument_group("workers").add_argument
    add("--workers", type=int, metavar="N", help="default: one for each CPU")
    add(
        "--address",
        metavar="local|auto|HOST:PORT",
        help="use Ray actors, embedded or on a cluster, in place of threads",
    )
    add("--frontier-mib", type=int, metavar="N", help="memory for the open nodes' warm starts (default: 256)")
    add("--memory-mib", type=int, metavar="N", help="memory for each process (default: most of what is free)")
    add = parser.add_argument_group("tracking").add_argument
    add("--experiment", metavar="NAME", help="the MLflow experiment (default: distbab)")
    add("--no-track", dest="track", action="store_false", help="do not log to MLflow")


def settings_from(arguments: argparse.Namespace) -> Settings:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Settings)}
    return Settings(**{name: value for name, value in given.items() if value is not None})
