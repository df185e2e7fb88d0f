"""A kernel is compiled when it is first called, so one that `warm` misses would hold up a running monitor."""

import subprocess
import sys
from pathlib import Path

import pytest

from streamrisk.risk.jit import entry_kernel, kernel

WARMED = """
from streamrisk.engine.compile import warm
from streamrisk.engine.engine import Engine
from streamrisk.risk.linking import DISPATCHERS
from tests.engine.desks import desk

def loaded():
    return {(name, signature) for name, dispatcher in DISPATCHERS.items() for signature in dispatcher.signatures}

warm()
before, (setup, events) = loaded(), desk(1)
engine = Engine(setup)
engine.apply(*events[:70])
engine.view().snapshot()
print(sorted(name for name, _ in loaded() - before))
"""


def test_warming_loads_every_kernel_that_a_desk_of_all_instruments_and_methods_calls():
    done = subprocess.run([sys.executable, "-c", WARMED], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


@kernel
def wrongly_annotated(value: float) -> int:
    return value / 2


@entry_kernel
def halved_if_positive(value: float) -> float:
    return wrongly_annotated(value) if value > 0 else 0.0


def test_a_callee_is_compiled_only_when_it_is_called_and_its_failure_reaches_python():
    assert halved_if_positive(-1.0) == 0
    with pytest.raises(TypeError, match="wrongly_annotated returns float64, but is annotated with int64"):
        halved_if_positive(1.0)
