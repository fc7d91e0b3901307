"""What each technique is worth: a list of instances with that one switched off, in one process.

    python benchmarks/ablations.py INSTANCES.csv|maxima TIMEOUT [NAME ...]

`maxima` stands for `distbab bound` on ten small random networks, where the last digits take the time.
Times leave out start-up and reading. An undecided instance counts with the whole timeout.
"""

from __future__ import annotations

from instances import random_instance  # isort: skip

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from distbab.branching.rule import best_by_look_ahead
from distbab.branching.worst_case import WorstCase
from distbab.formats.instances import read_instances
from distbab.formats.sources import load_model, load_property
from distbab.plan import strategy
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.session.session import Session

Off = tuple[dict[str, Any], Callable[[], AbstractContextManager[Any]]]


def by_setting(**settings: Any) -> Off:
    return settings, nullcontext


def by_patch(target: str, value: object) -> Off:
    return {}, lambda: patch(f"distbab.{target}", value)


TECHNIQUES = {
    "nothing": by_setting(),
    "wedges": by_patch("plan.method.Method.uses_wedges", False),
    "ladder": by_patch("plan.strategy.LADDER", ()),
    "split-rungs": by_patch("plan.strategy.LADDER", strategy.LADDER[:1]),
    "input-splits": by_setting(split="neuron"),
    "attack": by_setting(attack=False),
    "look-ahead": by_patch("plan.method.rule_named", lambda _: WorstCase(candidates=1)),
    "several-cuts": by_patch("branching.worst_case.best_by_look_ahead", lambda *given: best_by_look_ahead(*given[:3])),
    "highs-on-stalls": by_patch("search.highs_budget.STALLS", 10**9),
    "sdp": by_setting(relaxation="lp"),
    "rivals": by_patch("plan.plan.rivals_of", lambda *_: []),
    "learning": by_patch("plan.method.Method.may_learn", False),
    "lemmas-by-one-pass": by_patch("relax.learning.relaxation.by_one_neuron", lambda *_: []),
    "forward-forms": by_patch("bounds.forward.ForwardForms.suit", lambda _: False),
    "many-boxes": by_patch("plan.many_boxes.suits", lambda *_: False),
    "second-core": by_setting(workers=1),
}


def is_decided(session: Session, model: Model, prop: Property) -> bool:
    if sys.argv[1] == "maxima":
        return session.bound(model, prop, "Y_0")[0].verdict == "optimal"
    return session.verify(model, prop)[0].verdict in ("sat", "unsat")


def main() -> None:
    timeout, baseline = float(sys.argv[2]), None
    if sys.argv[1] == "maxima":
        problems = [random_instance([24, 16, 16], 1.0, 0.0, seed) for seed in range(10)]
    else:
        single = ((i.network, i.prop) for i in read_instances(Path(sys.argv[1])) if isinstance(i.network, Path))
        problems = [(load_model(network), load_property(prop)) for network, prop in single]
    for name in ["nothing", *sys.argv[3:]] if sys.argv[3:] else TECHNIQUES:
        (changes, patched), seconds, decided = TECHNIQUES[name], [], 0
        with patched(), Session(Settings(timeout=timeout, track=False, **changes)) as session:
            for problem in problems:
                start = time.perf_counter()
                decided += is_decided(session, *problem)
                seconds.append(time.perf_counter() - start)
        baseline = baseline or seconds
        slower = np.exp(np.log(np.divide(seconds, baseline)).mean())
        print(f"without {name}: {decided} of {len(seconds)} in {sum(seconds):.1f} s, {slower:.2f} times", flush=True)


if __name__ == "__main__":
    main()
