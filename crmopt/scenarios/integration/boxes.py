"""What the two monotone rules share: boxes that are split in turn, and the condition for using them.

If the loss falls as any factor rises, an integrand's values at a box's lowest and highest corners
bound it on the whole box (Huang 2009, proposition 5.2).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from crmopt.arrays import Floats, Ints
from crmopt.book.lgd import BetaRegressionLGD
from crmopt.errors import InputError
from crmopt.scenarios.integration.rule import Integrand
from crmopt.scenarios.systemic import Systemic

_REACH = 6.5


def require_monotone(systemic: Systemic, exposure: Floats, rule: str) -> None:
    model, law = systemic.model, systemic.model.lgd_law
    rises_in_bad_years = isinstance(law, BetaRegressionLGD) and law.slope <= 0 and not law.dispersion_slope
    obstacles = {
        "some loadings are negative": (model.loadings < 0).any(),
        "some loadings are negative once the factors are made independent": (systemic.driver_slopes < -1e-12).any(),
        "some positions gain as their obligor weakens": (np.diff(model.state_loss(exposure)) > 0).any(),
        "the common shock also drives upgrades": model.shock is not None and (systemic.cutoffs > 0).any(),
        "the LGD law is not monotone in the factors": law.is_systematic and not rises_in_bad_years,
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise InputError(f"The rule {rule} needs a loss that falls as each factor rises, but {obstacle}. Use qmc.")


@dataclass(frozen=True)
class Boxes:
    low: Floats  # boxes by axes
    high: Floats

    def __len__(self) -> int:
        return len(self.low)

    @property
    def mass(self) -> Floats:
        """Their probabilities."""
        return np.asarray((special.ndtr(self.high) - special.ndtr(self.low)).prod(axis=1))

    def at(self, offsets: Floats) -> Floats:
        """Boxes by points by axes, from offsets in [-1, 1]."""
        return ((self.low + self.high)[:, None] + (self.high - self.low)[:, None] * offsets) / 2

    def bounds(self, integrand: Integrand) -> tuple[Floats, Floats]:
        """The least and the greatest that each box's integral can be."""
        corners = integrand(np.vstack([self.high, self.low])).reshape(2, -1) * self.mass
        return corners.min(axis=0), corners.max(axis=0)

    def halves(self, which: Ints, axis: Ints) -> "Boxes":
        low, high = np.tile(self.low[which], (2, 1)), np.tile(self.high[which], (2, 1))
        rows = np.arange(len(which))
        high[rows, axis] = low[rows + len(which), axis] = (low[rows, axis] + high[rows, axis]) / 2
        return Boxes(low, high)


def subdivide(dimension: int, count: int, assess: Callable[[Boxes], Floats]) -> tuple[Boxes, Floats]:
    """Halve the neediest boxes until there are `count`. Returns them and their assessments.

    `assess` gives each box a row: its need, the axis to halve, and whatever else the rule keeps.
    """
    boxes = Boxes(np.full((1, dimension), -_REACH), np.full((1, dimension), _REACH))
    table = assess(boxes)
    while len(boxes) < count and table[:, 0].max() > 0:
        order = np.argsort(-table[:, 0], kind="stable")
        batch = min(1 + len(boxes) // 16, count - len(boxes), int((table[:, 0] > 0).sum()))
        chosen, kept = order[:batch], order[batch:]
        new = boxes.halves(chosen, table[chosen, 1].astype(np.intp))
        boxes = Boxes(np.vstack([boxes.low[kept], new.low]), np.vstack([boxes.high[kept], new.high]))
        table = np.vstack([table[kept], assess(new)])
    return boxes, table


def axis_to_halve(boxes: Boxes, scores: Floats) -> Ints:
    """The axis of the highest score, favouring long ones: the corners of thin boxes bound nothing."""
    widths = boxes.high - boxes.low
    return np.asarray(np.where(scores.max(axis=1) > 0, (scores * widths**2).argmax(axis=1), widths.argmax(axis=1)))
