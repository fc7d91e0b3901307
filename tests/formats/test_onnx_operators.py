"""Every operator with random attributes. tests/long/fuzz_operators.py runs many more."""

import re
from pathlib import Path

import pytest
from operators.judge import FAULTS, OPERATORS, Outcome, judge

from distbab.formats.onnx.reader import supported_operators
from distbab.formats.onnx.rules import RULES

SEEDS = 3


def test_every_operator_has_random_cases():
    assert set(supported_operators()) - set(OPERATORS) == {"ZipMap"}  # which gives no array


def test_the_manual_lists_every_operator():
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    assert not set(supported_operators()) - set(re.findall(r"\w+", manual))


@pytest.mark.parametrize("operator", OPERATORS)
def test_an_operator_is_read_rightly_or_refused_by_its_rule(operator):
    results = {seed: judge(operator, seed) for seed in range(SEEDS)}
    assert not {seed: result for seed, result in results.items() if result[0] in FAULTS}


@pytest.mark.parametrize("operator", ["Add", "Mul", "Div", "MatMul", "Cast", "Equal", "Where", "Max", "ReduceSum"])
def test_an_operator_on_fixed_inputs_is_read_rightly_or_refused(operator):
    results = {seed: judge(operator, seed, fixing=True) for seed in range(SEEDS)}
    assert not {seed: result for seed, result in results.items() if result[0] in FAULTS}


def test_the_judge_sees_a_misread(monkeypatch):
    assert judge("Abs", 1)[0] is Outcome.READ
    monkeypatch.setitem(RULES, "Abs", RULES["Identity"])
    assert judge("Abs", 1)[0] is Outcome.CAUGHT
    monkeypatch.setattr("distbab.formats.onnx.probe.difference", lambda ours, _: 0 * ours)
    monkeypatch.setattr("distbab.formats.onnx.comparison.difference", lambda ours, _: 0 * ours)
    assert judge("Abs", 1)[0] is Outcome.SILENT
