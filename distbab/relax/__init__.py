"""Bounds on the nodes of a core. `table` lists the relaxations."""
