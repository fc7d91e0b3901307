"""The unstable core of a network, and upper bounds on it."""
