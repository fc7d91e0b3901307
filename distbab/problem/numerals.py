"""A number as people type it."""

from __future__ import annotations


def read_number(text: str) -> float:
    """A decimal, or a quotient of two such as `2/255`. Raises `ValueError`."""
    top, bar, bottom = text.replace("\N{MINUS SIGN}", "-").partition("/")
    try:
        return float(top) / float(bottom) if bar else float(top)
    except (ValueError, ZeroDivisionError):
        advice = ": write a decimal point, and put spaces between numbers" * ("," in text)
        raise ValueError(f"{text.strip()[:40]!r} is not a number or a fraction such as 2/255{advice}") from None
