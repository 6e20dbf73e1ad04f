"""Small books, and oracles that share no code with the product."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import crmopt as cr
from crmopt.files.example import example_tables

ROOT = Path(__file__).parents[1]


def shared(path):
    """A file of the reference data that may lie beside the checkout."""
    file = ROOT.parent / "shared" / path
    if not file.exists():
        pytest.skip(f"the reference file {path} is not beside the checkout")
    return file


def default_book(exposure, pd_, loading=0.45, **options):
    columns = {name: options.pop(name) for name in ("lgd", "lgd_sd", "factor", "obligor") if name in options}
    table = pd.DataFrame({"exposure": np.asarray(exposure, float), "pd": pd_, "loading": loading, **columns})
    return cr.read_book(table, **options)


def migration_tables(count, seed=1, lumpy=True, obligors=None):
    """The example's tables, cut down. With `obligors`, positions share them and some are short."""
    rng = np.random.default_rng(seed)
    tables = example_tables(count, seed)
    positions = tables["positions"]
    if lumpy:
        positions["exposure"] = rng.lognormal(0, 0.8, count).round(3)
    if obligors:
        owner = rng.integers(obligors, size=count)
        for column in ("rating", "factor", "loading"):
            positions[column] = positions[column].to_numpy()[owner]
        positions["obligor"] = [f"O{number}" for number in owner]
        positions["exposure"] *= np.where(rng.random(count) < 0.15, -0.5, 1)
    return tables


def migration_book(count, seed=1, lumpy=True, obligors=None, **options):
    return cr.read_book(**migration_tables(count, seed, lumpy, obligors), **options)


def scenario_book(scenarios, count, seed=0, total=1):
    """Equal positions with their own fat-tailed scenarios; and those losses."""
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(0.02, 0.06, count)
    losses = sizes * (0.6 * rng.standard_t(4, (scenarios, 1)) + rng.standard_t(5, (scenarios, count)))
    returns = sizes / 2 + rng.normal(0, 0.002, count)
    table = pd.DataFrame({"exposure": total / count, "return": returns, "sector": np.resize(list("abc"), count)})
    return cr.read_book(table, scenario_losses=losses), losses


def enumerate_law(probabilities, state_loss, loadings, dof=None, nodes=80):
    """Every outcome of a tiny book: its loss by obligor, and its probability.

    States run from worst to best; `loadings` are on independent factors. Gauss-Hermite product rule.
    """
    probabilities, state_loss = np.asarray(probabilities, float), np.asarray(state_loss, float)
    loadings = np.asarray(loadings, float).reshape(len(state_loss), -1)
    line, line_weights = special.roots_hermitenorm(nodes)
    axes = loadings.shape[1] + (dof is not None)
    grid = np.array(list(itertools.product(line, repeat=axes)))
    weights = np.prod(list(itertools.product(line_weights / line_weights.sum(), repeat=axes)), axis=1)
    cumulative = np.minimum(np.cumsum(probabilities, axis=1)[:, :-1], 1)
    thresholds, shock = stats.norm.ppf(cumulative), np.ones(len(grid))
    if dof is not None:
        thresholds = stats.t.ppf(cumulative, dof)
        shock = np.sqrt(dof / stats.chi2.ppf(stats.norm.cdf(grid[:, -1]).clip(1e-300, 1 - 1e-16), dof))
    index = thresholds / shock[:, None, None] - (grid[:, : loadings.shape[1]] @ loadings.T)[:, :, None]
    given = np.diff(stats.norm.cdf(index / np.sqrt(1 - (loadings**2).sum(axis=1))[:, None]), prepend=0, append=1)
    outcomes = np.array(list(itertools.product(range(state_loss.shape[1]), repeat=len(state_loss))))
    names = np.arange(len(state_loss))
    return state_loss[names, outcomes], np.array([weights @ given[:, names, row].prod(axis=1) for row in outcomes])


def enumerate_defaults(exposure, pd_, loadings, **options):
    pd_ = np.broadcast_to(pd_, len(exposure))
    return enumerate_law(np.c_[pd_, 1 - pd_], np.c_[exposure, np.zeros(len(exposure))], loadings, **options)


def var_and_es(losses, probabilities, alpha):
    order = np.argsort(losses)
    var = losses[order][np.searchsorted(np.cumsum(probabilities[order]), alpha - 1e-13)]
    return var, var + probabilities @ np.maximum(losses - var, 0) / (1 - alpha)


def assert_within_errors(value, error, expected, errors=4):
    assert abs(value - expected) <= errors * error + 1e-9 * abs(expected), f"{value} ± {error} is not {expected}"
