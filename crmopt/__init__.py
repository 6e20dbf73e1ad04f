"""Credit-portfolio tail risk: measure it, and rebalance to cut it.

The names below are the public API. They load on first use, so that importing crmopt is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from crmopt.book.book import Book as Book
    from crmopt.book.lgd import BetaRegressionLGD as BetaRegressionLGD
    from crmopt.book.lgd import FryeLGD as FryeLGD
    from crmopt.cluster import running_on as running_on
    from crmopt.errors import CrmoptError as CrmoptError
    from crmopt.errors import InputError as InputError
    from crmopt.errors import SolveError as SolveError
    from crmopt.files.book_reader import read_book as read_book
    from crmopt.files.correlations import fit_factors as fit_factors
    from crmopt.files.correlations import fit_loadings as fit_loadings
    from crmopt.files.correlations import nearest_correlation as nearest_correlation
    from crmopt.files.correlations import stress_loadings as stress_loadings
    from crmopt.files.histories import fit_defaults as fit_defaults
    from crmopt.files.histories import fit_lgd as fit_lgd
    from crmopt.models.calibration.defaults import DefaultFit as DefaultFit
    from crmopt.models.calibration.factors import CorrelationFit as CorrelationFit
    from crmopt.models.calibration.lgd import LgdFit as LgdFit
    from crmopt.models.calibration.stress import StressLoadings as StressLoadings
    from crmopt.models.rebalance.constraints.basic import Budget as Budget
    from crmopt.models.rebalance.constraints.basic import Limits as Limits
    from crmopt.models.rebalance.constraints.basic import MinReturn as MinReturn
    from crmopt.models.rebalance.constraints.exposure import ExposureLimit as ExposureLimit
    from crmopt.models.rebalance.constraints.exposure import Frozen as Frozen
    from crmopt.models.rebalance.constraints.exposure import Hedges as Hedges
    from crmopt.models.rebalance.constraints.risk import MaxES as MaxES
    from crmopt.models.rebalance.constraints.risk import MaxExpectedLoss as MaxExpectedLoss
    from crmopt.models.rebalance.constraints.risk import MaxHHI as MaxHHI
    from crmopt.models.rebalance.constraints.trading import MaxTrades as MaxTrades
    from crmopt.models.rebalance.constraints.trading import MinTrade as MinTrade
    from crmopt.models.rebalance.constraints.trading import TradingCosts as TradingCosts
    from crmopt.models.rebalance.constraints.trading import Turnover as Turnover
    from crmopt.models.rebalance.frontier import Frontier as Frontier
    from crmopt.models.rebalance.objectives import ES as ES
    from crmopt.models.rebalance.objectives import EVaR as EVaR
    from crmopt.models.rebalance.objectives import Return as Return
    from crmopt.models.rebalance.objectives import SecondMoment as SecondMoment
    from crmopt.models.rebalance.objectives import VaR as VaR
    from crmopt.models.rebalance.objectives import Variance as Variance
    from crmopt.models.rebalance.objectives import WorstES as WorstES
    from crmopt.models.rebalance.problem import Rebalance as Rebalance
    from crmopt.models.rebalance.result import RebalanceResult as RebalanceResult
    from crmopt.models.worst_case.groups import Group as Group
    from crmopt.models.worst_case.problem import WorstCase as WorstCase
    from crmopt.models.worst_case.result import Bounds as Bounds
    from crmopt.scenarios.comparison import compare as compare
    from crmopt.scenarios.evaluators.chernoff import Chernoff as Chernoff
    from crmopt.scenarios.evaluators.exact import Exact as Exact
    from crmopt.scenarios.evaluators.saddlepoint import Saddlepoint as Saddlepoint
    from crmopt.scenarios.evaluators.simulation import Importance as Importance
    from crmopt.scenarios.evaluators.simulation import MonteCarlo as MonteCarlo
    from crmopt.scenarios.measure import measure as measure
    from crmopt.scenarios.measurement import Measurement as Measurement
    from crmopt.solvers.solution import Status as Status

__version__ = "0.1.0"

_MODULES = {
    "book.book": "Book",
    "book.lgd": "BetaRegressionLGD FryeLGD",
    "cluster": "running_on",
    "errors": "CrmoptError InputError SolveError",
    "files.book_reader": "read_book",
    "files.correlations": "fit_factors fit_loadings nearest_correlation stress_loadings",
    "files.histories": "fit_defaults fit_lgd",
    "models.calibration.defaults": "DefaultFit",
    "models.calibration.factors": "CorrelationFit",
    "models.calibration.lgd": "LgdFit",
    "models.calibration.stress": "StressLoadings",
    "models.rebalance.constraints.basic": "Budget Limits MinReturn",
    "models.rebalance.constraints.exposure": "ExposureLimit Frozen Hedges",
    "models.rebalance.constraints.risk": "MaxES MaxExpectedLoss MaxHHI",
    "models.rebalance.constraints.trading": "MaxTrades MinTrade TradingCosts Turnover",
    "models.rebalance.frontier": "Frontier",
    "models.rebalance.objectives": "ES EVaR Return SecondMoment VaR Variance WorstES",
    "models.rebalance.problem": "Rebalance",
    "models.rebalance.result": "RebalanceResult",
    "models.worst_case.groups": "Group",
    "models.worst_case.problem": "WorstCase",
    "models.worst_case.result": "Bounds",
    "scenarios.comparison": "compare",
    "scenarios.evaluators.chernoff": "Chernoff",
    "scenarios.evaluators.exact": "Exact",
    "scenarios.evaluators.saddlepoint": "Saddlepoint",
    "scenarios.evaluators.simulation": "Importance MonteCarlo",
    "scenarios.measure": "measure",
    "scenarios.measurement": "Measurement",
    "solvers.solution": "Status",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'crmopt' has no attribute {name!r}")
        return getattr(import_module(f"crmopt.{_HOMES[name]}"), name)
