"""Hard cases with the attack off, on every solver and rule. Each `unsat` must come with a proof that checks.

DISTBAB_SEEDS sets the number of seeds, for a long run.
"""

import pytest
from conftest import SEEDS
from hard_cases import KINDS

import distbab
from distbab.branching.registry import RULES
from distbab.relax.mosek_licence import why_no_mosek

SOLVERS = ["clarabel", "scs", *([] if why_no_mosek() else ["mosek"])]
METHODS = [
    {"split": "input"},
    {"split": "neuron"},
    {"solver": "highs"},
    {"relaxation": "sdp"},
    {"relaxation": "sdp", "sdp_form": "plain"},
    *({"solver": solver, "relaxation": relaxation} for solver in SOLVERS for relaxation in ("lp", "sdp")),
    *({"branching": rule} for rule in [*RULES, "lp-simplified:3"] if rule != "worst-case"),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: "-".join(method.values()))
@pytest.mark.parametrize("kind", KINDS)
def test_no_wrong_verdict(kind, method, tmp_path):
    for seed in range(SEEDS):
        case = KINDS[kind](2 * METHODS.index(method) * SEEDS + seed)
        timeout = 60 if len(case.allowed) == 1 else 1
        result = distbab.verify(
            case.layers, case.prop, attack=False, track=False, timeout=timeout, proof=tmp_path / "proof", **method
        )
        assert result.verdict in case.allowed, seed
        if result.verdict == "unsat":
            check = distbab.check(case.layers, case.prop, tmp_path / "proof")
            assert check.valid, (seed, check.reason)
