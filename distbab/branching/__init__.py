"""Branching rules: from bounded nodes to their splits."""
