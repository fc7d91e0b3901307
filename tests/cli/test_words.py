"""The command line as people and other tools type it."""

import math

import pytest

from distbab.cli.arguments import build_parser


def parsed(line, *more):
    return build_parser().parse_args([*line.split(), *more])


def test_a_query_needs_no_command_before_it():
    bare, whole = (vars(parsed(f"{command} q.txt --network f=n.onnx --timeout 5")) for command in ("", "verify"))
    assert bare == whole | {"is_vehicle": True} != whole


def test_fractions_and_negative_numbers():
    words = parsed("robustness n d --epsilon 2/255 0.5/255 1e-2 --clip -inf -1e-3 --mean -1/4 -.5")
    assert (words.epsilon, words.clip, words.mean) == ([2 / 255, 0.5 / 255, 0.01], [-math.inf, -1e-3], [-0.25, -0.5])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("robustness n d --epsilon 1/0", "'1/0' is not a number"),
        ("robustness n d --epsilon 0.1,0.2", "spaces between numbers"),
        ("verfy net prop", "invalid choice"),
        ("bound n p --maximize --json", "expected one argument"),
    ],
)
def test_words_that_cannot_be_read(line, message, capsys):
    with pytest.raises(SystemExit):
        parsed(line)
    assert message in capsys.readouterr().err
