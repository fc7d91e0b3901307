"""Rules by name."""

from __future__ import annotations

from distbab.branching.rule import Rule
from distbab.branching.worst_case import WorstCase
from distbab.problem.errors import InputError

RULES: dict[str, Rule] = {"worst-case": WorstCase()}


def rule_named(name: str) -> Rule:
    if name not in RULES:
        raise InputError(f"unknown branching rule {name!r}: choose one of {', '.join(RULES)}")
    return RULES[name]
