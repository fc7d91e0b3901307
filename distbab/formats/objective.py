"""A linear expression as people type it, such as `Y_0 - 2*Y_1`."""

from __future__ import annotations

import ast
import re

import numpy as np

from distbab.formats.vnnlib.cases import rounded
from distbab.formats.vnnlib.formulas import FormulaParser, Variable
from distbab.formats.vnnlib.syntax import Expression, Form, SyntaxFault
from distbab.problem.errors import InputError

_OPERATORS = {ast.Add: "+", ast.UAdd: "+", ast.Sub: "-", ast.USub: "-", ast.Mult: "*", ast.Div: "/"}


def parse_objective(text: str, inputs: int, outputs: int) -> tuple[np.ndarray, float]:
    """The weights on `(x, y)`, and the constant."""

    def look_up(name: str) -> Variable | None:
        match = re.fullmatch(r"([XY])_([0-9]{1,9})", name)
        if match is None or int(match[2]) >= (outputs if match[1] == "Y" else inputs):
            return None
        return match[1] == "Y", int(match[2])

    try:
        tree = ast.parse(" ".join(text.replace("\N{MINUS SIGN}", "-").split()), mode="eval").body
        term = FormulaParser(look_up).term(_as_form(tree), 0)
    except (SyntaxError, SyntaxFault, RecursionError, ValueError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"cannot read the objective {text[:80]!r}: {cause}") from None
    weights = np.zeros(inputs + outputs)
    for variable, weight in term.items():
        if variable:
            weights[variable[1] + inputs * variable[0]] = rounded(weight)
    return weights, rounded(term[None]) if None in term else 0.0


def _as_form(node: ast.expr) -> Expression:
    if isinstance(node, ast.Name | ast.Constant):
        return ast.unparse(node)
    if not isinstance(node, ast.BinOp | ast.UnaryOp) or type(node.op) not in _OPERATORS:
        raise ValueError("only + - * / of numbers, X_i and Y_i are allowed")
    operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
    # A long sum is one form, not a deep nest of them.
    while (
        isinstance(first := operands[0], ast.BinOp) and isinstance(node.op, ast.Add) and isinstance(first.op, ast.Add)
    ):
        operands[:1] = first.left, first.right
    form = Form([_OPERATORS[type(node.op)], *map(_as_form, operands)])
    form.offset = 0
    return form
