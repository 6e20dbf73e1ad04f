"""The keys of a case file."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class LgdKeys(Keys):
    law: Literal["beta-regression", "frye"]
    loading: float | None = None
    slope: float | None = None
    dispersion: float | None = None
    intercept: float | None = None
    dispersion_slope: float | None = None
    intercept_sd: float | None = None
    link: Literal["logit", "probit"] | None = None


class BookKeys(Keys):
    positions: str
    transitions: str | None = None
    values: str | None = None
    factors: str | None = None
    scenario_losses: str | None = None
    scenario_weights: str | None = None
    dof: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: dict[str, str] = {}
    lgd: LgdKeys | None = None
    stress: dict[str, float] = {}


class MeasureKeys(Keys):
    alpha: float | list[float] | None = None
    threshold: float | list[float] = []
    tranches: list[Pair] = []
    method: str = "auto"
    contributions: bool = False
    contributions_at: float | None = None
    by: str | None = None
    tolerance: float | None = None
    integration: str = "auto"
    points: int | None = None
    compare: bool = False
    seed: int | None = None


class RebalanceKeys(Keys):
    minimize: str = "es"
    alpha: float | None = None
    method: str = "auto"
    by: str | None = None
    scenarios: int | None = None
    specific: int | None = None
    sampling: str = "tail"
    no_validate: bool = False
    time_limit: float | None = None
    seed: int | None = None


class ConstraintKeys(Keys):
    budget: bool = True
    limits: Pair = [0.0, 2.0]
    min_return: float | Literal["initial", False] = "initial"
    turnover: float | None = None


class CaseKeys(Keys):
    book: BookKeys
    measure: MeasureKeys = MeasureKeys()
    rebalance: RebalanceKeys = RebalanceKeys()
    constraints: ConstraintKeys = ConstraintKeys()
