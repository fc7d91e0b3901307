"""One branch and bound on one core: the tree, the frontier, the driver and the workers."""
