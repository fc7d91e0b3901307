"""Each numerical claim of the paper, on networks that meet its assumptions. docs/paper.md has the map."""

from itertools import combinations, product

import numpy as np
import pytest
from oracles import exact_maximum, paper_lp, paper_sdp

from distbab import theory

TOLERANCE = 1e-5


class Setting:
    """One hidden layer with no biases, rows of unit 1-norm, tight bounds, and every neuron unstable."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.weights, self.c = theory.normalise_rows(rng.normal(size=(4, 3)), rng.normal(size=4))
        self.box = self.lower, self.upper = -rng.uniform(0.3, 1, 3), rng.uniform(0.3, 1, 3)
        centre, radius = self.weights @ sum(self.box) / 2, np.abs(self.weights) @ (self.upper - self.lower) / 2
        self.bounds, self.reach = (centre - radius, centre + radius), theory.row_reach(self.weights, *self.box)
        self.maximum = exact_maximum([(self.weights, np.zeros(4)), (self.c[None], np.zeros(1))], *self.box, [1])

    def lp(self, *neurons):
        """Over the partition by these neurons' signs."""
        parts = (zip(neurons, sides, strict=True) for sides in product((-1, 1), repeat=len(neurons)))
        return max(paper_lp([self.weights], self.c, *self.box, [self.bounds], list(part)) for part in parts)

    def parts(self, coordinate, edges):
        """The boxes between `edges`, which are shares of one side, as (lower, upper) of shape (parts, inputs)."""
        lower, upper = np.tile(self.lower, (len(edges) - 1, 1)), np.tile(self.upper, (len(edges) - 1, 1))
        points = self.lower[coordinate] + np.array(edges) * (self.upper - self.lower)[coordinate]
        lower[:, coordinate], upper[:, coordinate] = points[:-1], points[1:]
        return lower, upper


@pytest.fixture(scope="module", params=range(5))
def s(request):
    return Setting(request.param)


def test_a_partition_gives_a_valid_and_no_looser_lp_bound(s):
    assert s.maximum - TOLERANCE <= s.lp(0, 1) <= s.lp(0) + TOLERANCE <= s.lp() + 2 * TOLERANCE


def test_the_partition_by_all_neurons_is_exact(s):
    assert s.lp(0, 1, 2, 3) == pytest.approx(s.maximum, abs=TOLERANCE)


def test_the_worst_case_lp_bound(s):
    bound = theory.lp_error_bound(s.c, *s.bounds, s.reach)
    assert s.lp() - s.maximum <= bound == pytest.approx(np.abs(s.c) @ s.bounds[1])


def test_the_two_part_bound(s):
    errors = [s.lp(neuron) - s.maximum for neuron in range(4)]
    assert (errors <= theory.two_part_bound(s.c, *s.bounds, s.reach)).all()


def test_the_least_score_minimises_the_two_part_bound(s):
    loose = 5 * s.bounds[0] - 2, 5 * s.bounds[1] + 2
    arguments = s.c, *loose, s.reach
    change = theory.two_part_bound(*arguments) - theory.lp_error_bound(*arguments)
    assert change == pytest.approx(theory.lp_scores(*arguments))
    assert ((change < -1e-9) == (s.c > 0)).all()


def test_the_exact_score_is_zero_when_bounds_are_tight(s):
    assert not theory.lp_scores(s.c, *s.bounds, s.reach).any()


def test_optimal_partitioning_solves_min_k_union():
    sets = [{0, 1}, {1}, {1, 2, 3}, {3}]
    members = np.array([[i in items for items in sets] for i in range(4)], float)
    weights, count = [np.eye(4), members, np.eye(4)], members.sum(1)
    bounds = [(-u, u) for u in (np.full(4, 2.0), 1.5 * count, 1.25 * count + 1 / 8)]

    def bound(split):
        parts = (list(zip(split, sides, strict=True)) for sides in product((-1, 1), repeat=len(split)))
        return max(paper_lp(weights, np.ones(4), -np.ones(4), np.ones(4), bounds, part) for part in parts)

    dense = bound(range(4))
    assert dense == pytest.approx(1.25 * count.sum() + 4 / 16)
    for split in (split for size in range(4) for split in combinations(range(4), size)):
        union = set().union(*(items for j, items in enumerate(sets) if j not in split))
        assert bound(split) - dense == pytest.approx(len(union) / 16)


def test_a_partition_gives_a_valid_and_no_looser_sdp_bound(s):
    parts = max(paper_sdp(s.weights, s.c, *box)[0] for box in zip(*s.parts(0, [0, 0.3, 1]), strict=True))
    assert s.maximum - TOLERANCE <= parts <= paper_sdp(s.weights, s.c, *s.box)[0] + TOLERANCE


def test_a_matrix_of_rank_one_has_no_gap(s):
    x = s.rng.uniform(*s.box)
    point = np.concatenate([[1], x, np.maximum(s.weights @ x, 0)])
    assert [theory.rank_one_gap(np.outer(point, point), size) for size in (3, 7)] == pytest.approx([0, 0])


def test_the_rank_one_gap_lies_between_zero_and_its_bound(s):
    parts = s.parts(1, [0, 0.5, 1])
    for box in zip(*parts, strict=True):
        assert (
            -TOLERANCE
            <= theory.rank_one_gap(paper_sdp(s.weights, s.c, *box)[1], 3)
            <= theory.rank_one_gap_bound(*parts) + TOLERANCE
        )


def test_equal_parts_minimise_the_bound_on_the_gap(s):
    others = [theory.rank_one_gap_bound(*s.parts(2, [0, *np.sort(s.rng.random(2)), 1])) for _ in range(50)]
    assert theory.rank_one_gap_bound(*s.parts(2, np.linspace(0, 1, 4))) < min(others)


def test_normalising_rows_keeps_the_function():
    rng = np.random.default_rng(0)
    weights, c, x = rng.normal(size=(5, 3)), rng.normal(size=5), rng.normal(size=(3, 20))
    unit, scaled = theory.normalise_rows(weights, c)
    assert np.abs(unit).sum(1) == pytest.approx(1)
    assert scaled @ np.maximum(unit @ x, 0) == pytest.approx(c @ np.maximum(weights @ x, 0))


def test_entries_of_a_semidefinite_matrix_are_bounded_by_its_diagonal(s):
    lifted = paper_sdp(s.weights, s.c, *s.box)[1]
    assert (np.abs(lifted) <= np.add.outer(np.diag(lifted), np.diag(lifted)) / 2 + TOLERANCE).all()


def test_the_worst_case_sdp_bound(s):
    assert paper_sdp(s.weights, s.c, *s.box)[0] - s.maximum <= theory.sdp_error_bound(s.c, *s.box, s.bounds[1], s.reach)


def test_only_the_top_coordinate_lowers_the_sdp_bound(s):
    scores = theory.sdp_scores(*s.box)
    for coordinate in range(3):
        better, worse = sorted(theory.sdp_scores(*s.parts(coordinate, [0, 0.5, 1])).max(1))
        assert worse == pytest.approx(scores.max())
        assert (better < scores.max() - 1e-12) == (coordinate == scores.argmax())


def test_a_tie_for_the_top_coordinate_leaves_the_sdp_bound_as_it_is():
    assert theory.sdp_scores(np.array([[0, 0], [0.5, 0]]), np.array([[0.5, 1], [1, 1]])).max(1).tolist() == [1, 1]
