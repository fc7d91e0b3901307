"""Boolean formulas as ReLU networks. A clause is a row of 1 for a variable, -1 for its negation, and 0."""

import itertools

import numpy as np
from builders import vnnlib_text


def random_clauses(rng, variables, count):
    clauses = np.zeros((count, variables))
    for clause in clauses:
        clause[rng.choice(variables, 3, replace=False)] = rng.choice([-1, 1], 3)
    return clauses


def is_satisfiable(clauses):
    assignments = np.array(list(itertools.product([-1, 1], repeat=clauses.shape[1])))
    return bool((assignments[:, None] * clauses > 0).any(2).all(1).any())


def as_instance(clauses):
    """The outputs are minus how far the clauses are from true, and minus how far the inputs are from 0 or 1."""
    count, n = clauses.shape
    hidden = (
        np.vstack([-clauses, np.eye(n), 2 * np.eye(n)]),
        np.concatenate([1 - (clauses < 0).sum(1), [0] * n, [-1] * n]),
    )
    last = np.array([[-1] * count + [0] * 2 * n, [0] * count + [-1] * n + [1] * n], float), np.zeros(2)
    return [hidden, last], vnnlib_text([0] * n, [1] * n, 2, "(>= Y_0 0)", "(>= Y_1 0)")
