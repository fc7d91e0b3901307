"""Whether MOSEK can be used here."""

from __future__ import annotations

import functools


@functools.cache
def why_no_mosek() -> str | None:
    try:
        import mosek
    except ImportError:
        return "MOSEK is not installed: install distbab's extra `mosek`, or choose another solver"
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return (
            "MOSEK has no valid licence here: put one in ~/mosek/mosek.lic or name it in"
            " MOSEKLM_LICENSE_FILE, or choose another solver (`native` needs none)"
        )
    return None
