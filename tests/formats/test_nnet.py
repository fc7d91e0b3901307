"""The .nnet format, against its definition written out in NumPy."""

import gzip
import re

import numpy as np
import pytest
from builders import at_most
from oracles import exact_maximum, forward, random_layers

import distbab
from distbab import InputError, InputWarning
from distbab.cli.arguments import build_parser, settings_from
from distbab.formats.sources import load_model

LAYERS = random_layers(np.random.default_rng(0), [2, 5, 4, 2])
LOWEST, HIGHEST, MEANS, RANGES = [0, -3.0], [6e4, 3.0], np.array([2e4, 0, 7.5]), np.array([6e4, 6.0, 374])


def nnet_text(lowest=LOWEST, highest=HIGHEST, means=MEANS, ranges=RANGES):
    rows = [[3, 2, 2, 5], [2, 5, 4, 2], [0], lowest, highest, means, ranges]
    rows += [row for weights, bias in LAYERS for row in (*weights, *bias[:, None])]
    return "// made, for a test\n" + "".join("".join(f"{value}," for value in row) + "\n" for row in rows)


def by_definition(x, lowest=LOWEST, highest=HIGHEST):
    return forward(LAYERS, (np.clip(x, lowest, highest) - MEANS[:2]) / RANGES[:2]) * RANGES[2] + MEANS[2]


def saved(folder, text, name="net.nnet"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


@pytest.mark.parametrize("limits", [(LOWEST, HIGHEST), ([-np.inf, -3], [3.4e38, np.inf]), ([-1e300], [np.inf])])
def test_the_original_units_clip_and_scale(limits, tmp_path):
    model = load_model(saved(tmp_path, nnet_text(*limits)), nnet_units="original")
    for x in np.random.default_rng(0).normal(size=(10, 2)) * [1e5, 5]:
        assert np.allclose([model.run(x), model.network.evaluate(x)], by_definition(x, *limits), rtol=1e-12)


def test_the_units_are_stated_unless_they_are_chosen_or_the_same(tmp_path, recwarn):
    with pytest.warns(InputWarning, match="read in the original units.* --nnet-units normalised"):
        load_model(saved(tmp_path, nnet_text()))
    load_model(saved(tmp_path, nnet_text()), nnet_units="original")
    load_model(saved(tmp_path, nnet_text(means=[0], ranges=[1])))
    assert not recwarn
    arguments = build_parser().parse_args(["check", "net", "prop", "proof", "--nnet-units", "normalised"])
    assert settings_from(arguments).nnet_units == "normalised"


@pytest.mark.parametrize(("units", "other"), [("original", "normalised"), ("normalised", "original")])
def test_verdicts_and_proofs_are_in_the_chosen_units(units, other, tmp_path):
    path, proof, lower, upper = saved(tmp_path, nnet_text()), tmp_path / "proof", np.array([-1, -4]), np.array([9e4, 2])
    if units == "original":
        ends = ((np.clip(end, LOWEST, HIGHEST) - MEANS[:2]) / RANGES[:2] for end in (lower, upper))
        maximum = exact_maximum(LAYERS, *ends, [1, 0]) * RANGES[2] + MEANS[2]
    else:
        maximum = exact_maximum(LAYERS, lower, upper := np.ones(2), [1, 0])
    holds, fails = (at_most(lower, upper, [1, 0], maximum + margin) for margin in (1e-3, -1e-3))
    options = {"nnet_units": units, "track": False, "workers": 1}
    assert distbab.verify(path, holds, proof=proof, **options).verdict == "unsat"
    assert distbab.check(path, holds, proof, nnet_units=units).valid
    assert not distbab.check(path, fails, proof, nnet_units=units).valid
    assert not distbab.check(path, holds, proof, nnet_units=other).valid
    x = distbab.verify(path, fails, **options).witness.x
    assert (by_definition(x) if units == "original" else forward(LAYERS, x))[0] > maximum - 1e-3
    assert distbab.ranges(path, holds, nnet_units=units, splits=8, track=False).upper[0] == pytest.approx(
        maximum, rel=0.5
    )


def test_a_data_set_is_in_the_chosen_units(tmp_path):
    x = np.random.default_rng(0).normal(size=(20, 2)) * 4
    path, labels = saved(tmp_path, nnet_text()), forward(LAYERS, x).argmax(1)
    assert (labels != by_definition(x).argmax(1)).any()
    assert distbab.robustness(path, (x, labels), 0, nnet_units="normalised", track=False).correct.all()


SPELLINGS = {
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "no last commas": lambda text: text.replace(",\n", "\n").rstrip(),
    "padded": lambda text: text.replace(",\n", ",,,\n,,,\n").replace(",", ", "),
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "a flag in words": lambda text: text.replace("\n0,\n", "\nThis line is not used\n"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_are_the_same_network(spelling, tmp_path):
    path, x = saved(tmp_path, SPELLINGS[spelling](nnet_text()), "net.txt"), np.array([1e3, 1])
    assert np.allclose(load_model(path, nnet_units="original").run(x), by_definition(x), rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "ends before the counts"),
        ("A title\n" + nnet_text(), "line 1: .* // before a comment, but found 'A title'"),
        (nnet_text().rsplit("\n", 2)[0], "ends before neuron 2's bias in layer 3"),
        (nnet_text() + "1.0,\n", "line 31: there is more"),
        (nnet_text().replace("3,2,2,5", "3,2,3,5"), "line 3: .* end with the 3 outputs"),
        (nnet_text().replace("2,5,4,2", "2,5e9,4,2"), "line 14: expected 2 values for neuron 6's weights"),
        (nnet_text().replace("2,5,4,2", "2,5.5,4,2"), "line 3: .* whole numbers"),
        (nnet_text().replace(f"{LAYERS[0][1][0]}", "nan"), "line 14: 'nan' in neuron 1's bias .* not a finite"),
        (nnet_text().replace(",", ";").replace(".", ","), "line 9: .* write a decimal point"),
        (nnet_text().replace(".", ","), "line 9: expected 2 values"),
        (nnet_text(means=[1, 2]), "line 7: expected 3 values for the means.* --nnet-units normalised"),
        (nnet_text(ranges=[1, 0, 1]), "line 8: a range is 0"),
        (nnet_text([0], [0]), "line 6: each maximum equals its minimum"),
        (nnet_text([0, 1], [1, 0]), "line 6: no value of input 1"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_named_with_its_line(text, cause, tmp_path):
    with pytest.raises(InputError, match=f"net.nnet: .*{cause}"):
        load_model(saved(tmp_path, text))


def test_placeholders_do_not_matter_to_the_layers_alone(tmp_path):
    model, x = load_model(saved(tmp_path, nnet_text([0], [0], [0], [0])), nnet_units="normalised"), np.array([9, -9])
    assert np.allclose(model.run(x), forward(LAYERS, x), rtol=1e-12)
