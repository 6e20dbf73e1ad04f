"""P(L > x) over the whole tail, for a chart."""

import numpy as np

from crmopt.book.book import Book
from crmopt.book.losses import CreditModel
from crmopt.charts import Chart, Series
from crmopt.scenarios.aiming import Aim, aim_at
from crmopt.scenarios.design_points import Quantile
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.weighted import WeightedLosses, standard_error
from crmopt.threads import in_order, serial_blas

_REPLICATES = 16
_POSITION_DRAWS = 1e8


def tail_chart(books: dict[str, Book], alpha: float) -> Chart:
    """Several holdings of one book, on common draws of their own."""
    first, exposures = next(iter(books.values())), np.column_stack([book.exposure for book in books.values()])
    if is_drawn := isinstance(first.losses, CreditModel):
        systemic, seed = Systemic(first.losses), Seed(0).child("curve")
        with serial_blas():
            aim = Aim.blend([aim_at(systemic, held.copy(), Quantile(alpha), seed, None) for held in exposures.T])
            scenarios = int(np.clip(_POSITION_DRAWS / len(first), 2**12, 2**16)) // (_REPLICATES * aim.specific) + 1
            simulations = [aim.simulation(systemic, scenarios, seed.child(number)) for number in range(_REPLICATES)]
            parts = list(in_order(lambda simulation: simulation.totals(exposures), simulations))
        losses, weights = np.vstack([p.losses for p in parts]), np.hstack([p.weights for p in parts]) / _REPLICATES
    else:
        losses, weights = first.losses.unit_loss @ exposures, first.losses.weights
    series = []
    for name, loss in zip(books, losses.T, strict=True):
        law = WeightedLosses(loss, weights)
        levels = np.linspace(law.var(min(0.9, alpha)), law.var(1 - (1 - alpha) / 10), 40)
        beyond = weights[:, None] * (loss[:, None] > levels + 1e-12 * np.abs(levels))
        errors = standard_error(beyond.reshape(_REPLICATES, -1, len(levels)).sum(axis=1)).tolist() if is_drawn else None
        series.append(Series(name, levels.tolist(), beyond.sum(axis=0).tolist(), errors))
    return Chart("The tail, simulated, with 95% bands" if is_drawn else "The tail", "log", "loss x", "P(L > x)", series)
