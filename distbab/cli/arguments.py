"""The commands and their options."""

from __future__ import annotations

import argparse
from dataclasses import fields
from pathlib import Path

import distbab
from distbab.problem.settings import CHOICES, Settings


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="distbab", description="A verifier for ReLU neural networks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=distbab.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    verify = command("verify", "Prove that no input gives an unsafe output (unsat), or find one (sat).")
    _add_instance(verify)
    verify.add_argument(
        "--result",
        type=Path,
        metavar="FILE",
        help="write the verdict and any witness, as VNN-COMP does",
    )

    bound = command("bound", "Bracket the maximum of a linear function over a property's input region.")
    _add_instance(bound)
    bound.add_argument("--maximize", required=True, metavar="EXPR", help='such as "Y_0 - 2*Y_1"')
    bound.add_argument("--gap", type=float, metavar="G", help="stop when upper - lower <= G (default: 1e-4)")

    bench = command("bench", "Verify each row of a VNN-COMP instance list, on one pool.")
    bench.add_argument("instances", type=Path, metavar="INSTANCES.csv", help="rows of network, property, timeout")
    bench.add_argument("--out", type=Path, metavar="FILE", help="write a CSV row for each instance")

    for searching in verify, bound, bench:
        add_search_options(searching)
    ui = command("ui", "Serve MLflow's UI, on loopback, for the store that distbab logs to.")
    ui.add_argument("--port", type=int, default=5000, help="default: 5000")
    command("compile", "Compile the kernels for this CPU now, rather than during the first runs.")
    return parser


def _add_instance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", type=Path, metavar="NET", help="an ONNX file, gzipped or not")
    parser.add_argument("property", type=Path, metavar="PROP", help="a VNN-LIB file, gzipped or not")


def add_search_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--timeout",
        type=float,
        metavar="S",
        help="seconds of wall clock for an instance (default: no limit)",
    )
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--output", metavar="NAME", help="the graph's output to use, if it has several")
    add = parser.add_argument_group("method").add_argument
    add("--relaxation", choices=CHOICES["relaxation"])
    add("--solver", choices=CHOICES["solver"])
    add("--sdp-form", choices=CHOICES["sdp_form"], help="with the triangle's cuts (default), or as in the paper")
    add("--branching", metavar="NAME", help="the branching rule (default: worst-case)")
    add(
        "--split",
        choices=CHOICES["split"],
        help="what to split; auto takes inputs if 20 or fewer vary",
    )
    add("--max-branches", type=int, metavar="N", help="split the worst open leaf at most N times")
    add(
        "--no-attack",
        dest="attack",
        action="store_false",
        help="look for a witness only through the search",
    )
    add("--seed", type=int, metavar="N")
    add = parser.add_argument_group("workers").add_argument
    add("--workers", type=int, metavar="N", help="default: one for each CPU")
    add(
        "--address",
        metavar="local|auto|HOST:PORT",
        help="use Ray actors, embedded or on a cluster, in place of threads",
    )
    add = parser.add_argument_group("tracking").add_argument
    add("--experiment", metavar="NAME", help="the MLflow experiment (default: distbab)")
    add("--no-track", dest="track", action="store_false", help="do not log to MLflow")


def settings_from(arguments: argparse.Namespace) -> Settings:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Settings)}
    return Settings(**{name: value for name, value in given.items() if value is not None})
