"""S-expressions."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator

MAX_NESTING = 200

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
STRING = r'"(?:[^"\\\n]|\\.)*+"'
_ATOM = r"[^\s()\[\];]++(?:\s*+\[[^\]()]*+\])?|\[[^\]()]*+\]"
# An image's property is thousands of the first two forms, and one of many boxes thousands of the third.
# So each is matched in one go.
_TOKEN = re.compile(
    r"\(assert \((<=|>=) ([\w\[\],]++) ([-+.0-9eE]++)\)\)"
    r"|\(declare-const (\w++) (\w++)\)"
    r"|\(and\s*+((?:\([^();]*+\)\s*+)++)\)"
    rf"|;[^\n]*+|([()]|{STRING}|{_ATOM}|\S)"
)
_LIMIT, _DECLARATION, _FLAT_AND, _WORD = 3, 5, 6, 7  # the last group of each. A comment has none.


class Form(list["Form | str"]):
    """A parenthesised list, and where in the text it opens."""

    __slots__ = ("offset",)
    offset: int


class FlatAnd(Form):
    """An `and` of forms that hold only words. They stay text, as a file of many boxes has millions, mostly alike."""

    __slots__ = ("match",)
    match: re.Match[str]

    @property
    def parts(self) -> list[str]:
        """Each without its closing parenthesis."""
        return self.match[_FLAT_AND].split(")")[:-1]

    def opened(self) -> Form:
        return _form(self.offset, "and", *forms(self.match.string, *self.match.span(_FLAT_AND)))


Expression = Form | str


class SyntaxFault(Exception):
    def __init__(self, offset: int, message: str) -> None:
        super().__init__(message)
        self.offset = offset


def forms(text: str, start: int = 0, end: int = sys.maxsize) -> Iterator[Form]:
    """The top-level forms, one at a time."""
    stack: list[Form] = []
    for match in _TOKEN.finditer(text, start, end):
        kind, offset = match.lastindex, match.start()
        if kind is None:
            continue
        if kind == _LIMIT:
            limit = Form(match.group(1, 2, 3))
            done = Form(("assert", limit))
            limit.offset = done.offset = offset
        elif kind == _DECLARATION:
            done = _form(offset, "declare-const", *match.group(4, 5))
        elif kind == _FLAT_AND:
            done = FlatAnd(("and",))
            done.offset, done.match = offset, match
        elif (token := match[_WORD]) == "(":
            if len(stack) == MAX_NESTING:
                raise SyntaxFault(offset, f"parentheses nest deeper than the limit of {MAX_NESTING}")
            stack.append(_form(offset))
            continue
        elif not stack:
            raise SyntaxFault(offset, f"unexpected {token[:40]!r} outside any parentheses")
        elif token == ")":
            done = stack.pop()
        else:
            stack[-1].append(token)
            continue
        if stack:
            stack[-1].append(done)
        else:
            yield done
    if stack:
        raise SyntaxFault(stack[0].offset, "the parenthesis that opens here is never closed")


def _form(offset: int, *items: Expression) -> Form:
    form = Form(items)
    form.offset = offset
    return form
