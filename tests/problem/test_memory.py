"""The budget's arithmetic, and the limits that it finds on a machine."""

import gc
import pickle
import re
import sys
import threading

import numpy as np
import pytest

from distbab.problem import memory
from distbab.problem.memory import MIB


def with_room(mib):
    gc.collect()
    memory.trim()
    return memory.limited_to(memory.resident() // MIB + mib)


def test_a_refusal_names_a_budget_under_which_the_request_is_granted():
    with with_room(100):
        memory.require(50 * MIB, "a little")
        with pytest.raises(memory.OverBudget, match="too small for the table") as caught:
            memory.require(900 * MIB, "the table")
    text = str(pickle.loads(pickle.dumps(caught.value)))
    with memory.limited_to(int(re.search(r"--memory-mib (\d+)", text)[1])):
        memory.require(900 * MIB, "the table")
    assert memory.given_mib() is None


def test_what_is_written_is_no_longer_available():
    with with_room(200):
        before, held = memory.available(), np.ones(100 * MIB, np.uint8)
        assert before - memory.available() == pytest.approx(held.nbytes, rel=0.2)


def test_threads_on_tasks_share_what_is_left():
    claimed, done = threading.Event(), threading.Event()

    def other():
        with memory.on_a_task():
            memory.require(300 * MIB, "one")
            claimed.set()
            done.wait()

    with with_room(400), memory.on_a_task():
        (thread := threading.Thread(target=other, daemon=True)).start()
        assert claimed.wait(60) and memory.available() < 250 * MIB
        with pytest.raises(memory.OverBudget):
            memory.require(300 * MIB, "another")
        done.set()
        thread.join()
        memory.require(300 * MIB, "another")


@pytest.mark.parametrize(
    ("line", "files", "free_mib"),
    [
        ("0::/", {}, 900),
        ("0::/", {"memory.max": "max", "memory.current": 5}, 900),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 500, "a/memory.current": 200, "a/memory.stat": 50}, 350),
        ("0::/outside", {"memory.max": 500, "memory.current": 100, "memory.stat": 0}, 400),
        ("4:cpu,memory:/a", {"memory/a/memory.limit_in_bytes": 300, "memory/a/memory.usage_in_bytes": 100}, 200),
    ],
)
def test_the_default_heeds_the_machine_and_every_control_group(line, files, free_mib, tmp_path):
    texts = {"proc/meminfo": f"MemTotal: 9999999 kB\nMemAvailable: {900 * 1024} kB\n", "proc/self/cgroup": line}
    for name, mib in files.items():
        texts[f"sys/fs/cgroup/{name}"] = "inactive_file " * name.endswith("stat") + str(
            mib * MIB if mib != "max" else mib
        )
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.free_bytes(tmp_path) == free_mib * MIB


def test_a_release_leaves_all_that_lies_beside_the_array(monkeypatch):
    monkeypatch.setattr(memory, "_WORTH_ADVICE", 2**16)
    numbers = np.ones(2**17)
    memory.release(numbers[1001:-1003])
    assert numbers[:1001].all() and numbers[-1003:].all()
    assert np.isin(numbers, (0, 1)).all()
    assert sys.platform != "linux" or not numbers[2000:-2000].any()
