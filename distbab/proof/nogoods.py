"""The Boolean part of a `nogoods` record: from sets of phases that cannot all hold, it derives the empty set.

A literal is `2 * neuron + is_active`. Each point gives each neuron one phase, and at 0 the node's if it has one.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from distbab.proof.reader import require


def check_derivation(record: SimpleNamespace, given: np.ndarray) -> None:
    """The record's lemmas are confirmed already. `given` is the node's phases, as 1, -1 or 0."""
    nogoods, at_node = [_literals(phase) for phase in record.phase], _literals(given)
    require(len(record.sizes) > 0 and record.sizes[-1] == 0, "the last nogood is not empty")
    derived = zip(_parts(record.literals, record.sizes), _parts(record.hints, record.steps), strict=True)
    for literals, hints in derived:
        require(_is_violated(at_node.union(literals), [nogoods[hint] for hint in hints]), "a nogood does not follow")
        nogoods.append(set(literals))


def _is_violated(holding: set[int], hints: list[set[int]]) -> bool:
    """Whether these literals, with what each hint in turn forces, come to hold the whole of one."""
    for nogood in hints:
        if len(left := nogood - holding) != 1:
            return not left
        holding.add(left.pop() ^ 1)
    return False


def _literals(phase: np.ndarray) -> set[int]:
    return {2 * neuron + int(phase[neuron] > 0) for neuron in np.flatnonzero(phase).tolist()}


def _parts(items: np.ndarray, sizes: np.ndarray) -> list[list[int]]:
    require((sizes <= len(items)).all() and sizes.sum() == len(items), "the sizes do not add up")
    return [part.tolist() for part in np.split(items, np.cumsum(sizes)[:-1])]
