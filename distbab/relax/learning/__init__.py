"""Refutes a node by propagating phases and learning from conflicts, where the LP's bound gives no guidance."""
