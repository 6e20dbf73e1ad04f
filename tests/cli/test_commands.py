import hashlib
import json
import os

import pandas as pd
import pytest

from tests.helpers import ROOT, assert_within_errors, shared

QUICK = ("--method", "clt", "--scenarios", 256, "--no-validate")


def test_the_demo(run, tmp_path):
    result = run("demo", tmp_path, "--json").json
    assert result["status"] == "optimal"
    assert result["after"]["risk"][0]["es"] < 0.8 * result["before"]["risk"][0]["es"]
    assert len(pd.read_csv(tmp_path / "holdings.csv")) == 3000
    assert "ES 99.9% goes from" in (tmp_path / "report.html").read_text()


def test_the_demo_spares_a_users_files(run, case):
    positions = (case.parent / "positions.csv").read_text()
    assert "positions.csv" in run("demo", case.parent, status=2).stderr
    assert (case.parent / "positions.csv").read_text() == positions


def test_rebalance_then_measure_the_holdings(run, case, tmp_path):
    out = tmp_path / "out"
    result = run("rebalance", case, "--by", "g10", "--alpha", 0.99, "--seed", 7, "--out", out, "--json").json
    assert {"status", "method", "objective", "gap", "before", "after"} <= set(result)
    assert set(result["seconds"]) == {"scenarios", "solve", "validate"}
    stored = json.loads((out / "result.json").read_text())
    assert {name: stored[name] for name in result} == result
    assert (stored["seed"], stored["settings"]["rebalance"]["alpha"]) == (7, 0.99)
    assert hashlib.sha256(case.read_bytes()).hexdigest() in stored["inputs"].values()
    holdings = pd.read_csv(out / "holdings.csv")
    assert (list(holdings.columns), len(holdings)) == (["id", "exposure", "multiple", "new_exposure"], 60)

    flags = ("--alpha", 0.99, "--method", "importance", "--contributions", "--out", out, "--json")
    risk = run("measure", case, "--holdings", out / "holdings.csv", *flags).json["risk"][0]
    after = result["after"]["risk"][0]
    assert_within_errors(risk["es"], risk["es_error"] + after["es_error"], after["es"])
    contributions = pd.read_csv(out / "contributions.csv")
    assert list(contributions.columns[:4]) == ["id", "expected_loss", "var", "es"]
    assert contributions["es"].sum() == pytest.approx(risk["es"])


@pytest.mark.parametrize(
    ("old", "new", "status", "message"),
    [
        ("limits =", "limts =", 2, "constraints.limts is not a known key. Did you mean 'limits'?"),
        ("alpha = 0.999", "alpha = 99.9", 2, "write 0.999"),
        ("alpha = 0.999", 'alpha = "high"', 2, "rebalance.alpha is 'high'"),
        ("alpha = 0.999", "turnover = 0.2", 2, "Put it under [constraints]"),
        ("alpha = 0.999", 'sampling = "plain"', 2, "Too few scenarios in the tail"),
        ("[book]", "[book", 2, "not valid TOML"),
        ("values.csv", "absent.csv", 2, "absent.csv: cannot be read"),
        ('"initial"', "0.9", 3, "infeasible"),
        ("alpha = 0.999", "time-limit = 1e-9", 4, "time_limit"),
    ],
)
def test_failures_have_their_status_and_spare_earlier_output(run, case, tmp_path, old, new, status, message):
    out = tmp_path / "out"
    run("rebalance", case, *QUICK, "--out", out)
    earlier = {path: path.read_bytes() for path in out.iterdir()}
    case.write_text(case.read_text().replace(old, new))
    result = run("rebalance", case, *QUICK, "--out", out, "--json", status=status)
    assert message in result.stderr
    assert message in result.json["error"]
    assert {path: path.read_bytes() for path in out.iterdir()} == earlier


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left"), 2)])
def test_a_run_that_stops_while_writing_spares_earlier_output(run, case, tmp_path, monkeypatch, failure, status):
    out = tmp_path / "out"
    run("rebalance", case, *QUICK, "--out", out)
    earlier = {path: path.read_bytes() for path in out.iterdir()}
    outcomes = iter([None, failure])

    def fail_on_the_second_file(_):
        if (outcome := next(outcomes)) is not None:
            raise outcome

    monkeypatch.setattr(os, "fsync", fail_on_the_second_file)
    run("rebalance", case, *QUICK, "--seed", 1, "--out", out, status=status)
    assert {path: path.read_bytes() for path in out.iterdir()} == earlier


def test_too_few_own_scenarios(run):
    assert (
        "Too few scenarios" in run("rebalance", ROOT / "models/own_scenarios.toml", "--alpha", 0.99999, status=2).stderr
    )


def test_gcpms_book_as_it_is(run):
    positions = shared("public/gcpm/portfolio.pois.csv")
    measured = run("measure", positions, "--json")
    assert measured.json["expected_loss"] == pytest.approx(130_689_330.2, abs=0.1)
    rebalanced = run("rebalance", positions, "--by", "Business", "--json")
    assert rebalanced.json["after"]["risk"][0]["es"] < rebalanced.json["before"]["risk"][0]["es"]
    for words in ["Bernoulli", "Basel", "one common factor", "0.999"]:
        assert words in measured.stderr
        assert words in rebalanced.stderr
    assert "no floor on the expected return" in rebalanced.stderr
    assert "between 0 and 2" in rebalanced.stderr
