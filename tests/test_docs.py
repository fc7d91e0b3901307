"""The manual against the product."""

import argparse
import re
import shlex
from dataclasses import asdict

import pytest
from conftest import ROOT, run_cli

from distbab.branching.registry import RULES, rule_named
from distbab.cli.arguments import build_parser, settings_from
from distbab.problem.settings import CHOICES, Settings
from distbab.relax.table import RELAXATIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def table_under(heading):
    """The rows of the reference's tables in this section, without their headers."""
    section = page("reference").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("| `")]
    return [[cell.strip().replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", row)[1:-1]] for row in rows]


def test_the_walkthrough_prints_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, verdicts = {}, set()
    environment = {"PYTHONPATH": str(ROOT), "DISTBAB_HOME": str(tmp_path), "DISTBAB_UPLOAD": "later"}
    for file, language, block in re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", page("walkthrough"), re.DOTALL):
        if language == "python":
            exec(block, names)
        elif file:
            (tmp_path / file).write_text(block)
        for command, shown in re.findall(r"^\$ distbab (.*)\n([^$]*)", block, re.MULTILINE):
            done = run_cli(*shlex.split(command), cwd=tmp_path, env=environment)
            assert re.match(re.escape(shown).replace(re.escape("..."), ".*"), done.stdout), (command, done)
            verdicts.add(shown.strip())
    assert verdicts >= {"unsat", "sat", "valid", "invalid"}


def test_the_reference_has_the_defaults_of_the_settings():
    words = {"none": None, "one for each CPU": None, "threads": None, "3/4 of what is free": None, "on": True}
    stated = {}
    for option, default, _ in table_under("Options"):
        name = re.match(r"`--(?:no-)?([\w-]+)", option)[1].replace("-", "_")
        stated[name] = words[default] if default in words else default.strip("`") if "`" in default else float(default)
    assert stated == asdict(Settings()) | {"result": None}
    assert settings_from(build_parser().parse_args(["verify", "net", "prop"])) == Settings()


def test_the_reference_has_the_choices():
    stated = {
        option[3:].split()[0].replace("-", "_"): set(option.strip("`").split()[-1].split("|"))
        for option, *_ in table_under("Options")
        if "|" in option and "HOST" not in option
    }
    assert stated == {name: set(choices) for name, choices in CHOICES.items()} | {
        "relaxation": {entry.relaxation for entry in RELAXATIONS.values()},
        "solver": {"auto", *(solver for entry in RELAXATIONS.values() for solver in entry.solvers)},
    }


def test_the_reference_has_each_rule_and_its_number():
    stated = {re.match(r"`([\w-]+)", name)[1]: number for name, number, *_ in table_under("Branching rules")}
    assert stated.keys() == RULES.keys()
    for name, number in stated.items():
        assert not number or vars(rule_named(f"{name}:{number}")) == vars(RULES[name])


def test_the_manual_names_every_command_and_option():
    manual = "".join(path.read_text() for path in PAGES)
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        assert f"`{command}" in page("reference")
        if command != "supports":  # its options are VNN-LIB's
            assert set(parser._option_string_actions) - set(re.findall(r"--[\w-]+", manual)) == {"-h", "--help"}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_and_paths_lead_somewhere(path):
    text = path.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = path.parent / (target or path.name)
        assert linked.exists()
        if anchor:
            assert anchor in [title.lower().replace(" ", "-") for title in re.findall(r"#+ (.*)", linked.read_text())]
    for name in re.findall(r"(?<=[ `])\w+/[\w/]+\.py\b", text):
        assert (ROOT / name).exists() or (ROOT / "distbab" / name).exists(), name
