"""The tree, the driver's loop, the worker's loop and the attack."""
