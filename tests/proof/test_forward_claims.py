"""The search's `forward` claims follow from the checker's forms themselves, with no backward pass behind them."""

import numpy as np
import pytest
from builders import at_most, inline_workers
from conftest import SEEDS
from convolutional_networks import random_convolutional_network
from corruption import put_together

from distbab.bounds import forward
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.problem.evidence import record
from distbab.proof import checker, neuron_bounds
from distbab.proof.reader import Rejected


@pytest.mark.parametrize("seed", range(6 * SEEDS))
def test_the_forms_alone_show_each_claim_and_no_false_one(seed, monkeypatch, tmp_path):
    def by_forms_alone(passes, claims, *shown):
        with monkeypatch.context() as patch:
            if shown:
                patch.setattr(neuron_bounds, "unproved", lambda _, rows, *__: np.arange(len(rows)))
            neuron_bounds.check_layer(passes, claims, *shown)

    def reason():
        start = record("pruned_region", region=0, middle=bounds.middle, radius=bounds.radius)
        (tmp_path / "proof").write_bytes(put_together([start, *bounds.evidence]))
        with open(tmp_path / "proof", "rb") as file, pytest.raises(Rejected) as raised:
            checker.check_proof(network, prop, file)
        return str(raised.value)

    monkeypatch.setattr(checker, "check_layer", by_forms_alone)
    monkeypatch.setattr("distbab.problem.network.LARGE", 0)
    monkeypatch.setattr(forward, "NEURONS_PER_INPUT", 0)
    monkeypatch.setattr(forward.ForwardForms, "pay", lambda forms, layer: True)
    random = np.random.default_rng(seed)
    kinds = ("relu", "linear", "tanh", "sign")[: 2 + seed % 3]
    network = random_convolutional_network(random, [None, 3][seed % 2], depth=4, kinds=kinds)
    centre = random.uniform(-0.5, 0.5, network.input_size)
    reach = 0.1 * (random.permutation(len(centre)) < random.choice([2, 100]))
    prop = at_most(centre - reach, centre + reach, [1, -1], 0)
    bounds = NeuronBounds(network, prop.regions[0], inline_workers(), evidence=[], prunes=True)
    bounds.propagate()
    assert reason() == "the proof stops before its end"

    last = [item for item in bounds.evidence if item.kind == "forward"][-1]
    last.arrays["upper"][0] = network.evaluate(centre)[0] - 1e-9
    assert "upper bound claimed" in reason()
