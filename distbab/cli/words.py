"""The command line as people and other tools type it."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Collection
from itertools import pairwise
from typing import Any

from distbab.problem.numerals import read_number

_TAKE_EXPRESSIONS = ("--maximize", "--minimize")
_NEGATIVE_NUMBER = re.compile(r"-(\.?[0-9][0-9.e/+-]*|inf(inity)?)", re.IGNORECASE)


class Parser(argparse.ArgumentParser):
    """Takes `-Y_0` and `-1e-3` as values, where argparse sees unknown options."""

    commands: Collection[str] = ()

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = list(sys.argv[1:] if args is None else args)
        names_networks = any(word.partition("=")[0] == "--network" for word in words)
        if self.commands and names_networks:  # Vehicle passes the query with no command before it
            self.set_defaults(is_vehicle=(is_bare := not words[0].startswith("-") and words[0] not in self.commands))
            words = ["verify"] * is_bare + words
        words = [f" {word}" if _is_value(before, word) else word for before, word in pairwise(["", *words])]
        return super().parse_known_args(words, namespace)


def _is_value(before: str, word: str) -> bool:
    return bool(_NEGATIVE_NUMBER.fullmatch(word) or (before in _TAKE_EXPRESSIONS and re.match("-[^-]", word)))


def number(word: str) -> float:
    try:
        return read_number(word)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
