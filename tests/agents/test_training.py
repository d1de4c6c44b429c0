import importlib.util
import subprocess
import sys


def test_training_never_loads_the_solvers_and_lspi_needs_no_torch():
    code = """
import sys
from agents.training import train
train("lspi", "spain", steps=999), train("q-learning", "spain", steps=999)
assert not {"solvers", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_asking_for_ppo_without_the_extra_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert 'pip install ".[sb3]"' in cli("compare", "spain", "--agent", "ppo", code=2)[1]
