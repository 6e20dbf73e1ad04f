"""The benchmark's judging. Nothing here depends on who is quicker."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import crmopt as cr
from crmopt.files.example import example_tables
from tests.helpers import ROOT

OWN = """
import time

def stay(held, **rest):
    print("solving", end="")
    return held

def cheat(held, **rest):
    return held / 2

def hang(held, **rest):
    time.sleep(600 * (len(held) > 3))  # the warm-up has three variables
    return held

def crash(**rest):
    raise ValueError
"""


def test_wrong_slow_and_broken_solvers_are_marked(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    names = ["HiGHS", *(f"own.py:{name}" for name in ("stay", "cheat", "hang", "crash"))]
    command = [
        sys.executable,
        ROOT / "solvers/peers.py",
        "--noise=5,100,0.9",
        "--time-limit=4",
        "--python",
        sys.executable,
    ]
    subprocess.run([*command, *(f"--solver={name}" for name in names)], cwd=tmp_path, check=True, capture_output=True)
    rows = (tmp_path / "benchmark/peers.md").read_text("utf-8").splitlines()[2:]
    outcomes = [row.split("|")[-2].strip().split("% ")[-1] for row in rows]
    assert outcomes == ["best", "best", "worse", "infeasible", "timed out at 4 s", "failed"]
    solved = pd.read_csv(tmp_path / "benchmark/profile.csv", index_col=0).iloc[-1]
    assert set(solved.index[solved == 1]) == {"crmopt", "HiGHS"}


@pytest.mark.parametrize("risk", ["ES", "VaR"])
def test_the_papers_way_has_the_right_gradient(risk, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "solvers")
    from book_solvers import CltProblem

    problem, x = CltProblem(cr.read_book(**example_tables(10)), risk, 0.99), np.linspace(0.5, 1.5, 10)
    assert problem.gradient(x) == pytest.approx(optimize.approx_fprime(x, problem.objective, 1e-6), abs=1e-5)


@pytest.mark.parametrize("aim", [(), (22.0,), (22.0, True)])
def test_the_plain_samplers_find_the_exact_es(aim, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "solvers")
    from plain_samplers import Plain

    book = cr.read_book(pd.DataFrame({"exposure": [1, 2] * 50, "pd": 0.02, "lgd": 1, "loading": 0.4}))
    found, error = Plain(book).es(0.99, 20_000, *aim)
    assert found == pytest.approx(cr.measure(book, alpha=0.99, method="exact").risk[0].es, abs=4 * error)
    assert error < found * (0.01 if aim else 0.03)
