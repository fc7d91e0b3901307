"""Compiled loops: written in Python, compiled by Numba once, loaded afterwards without it."""
