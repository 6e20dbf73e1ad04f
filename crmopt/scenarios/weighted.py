"""Risk measures of weighted losses.

Weights are used as they are, from the worst loss down. Importance weights need not add up to one,
and rescaling them would carry the noise of the distribution's body into its tail.
"""

import numpy as np

from crmopt.arrays import Floats

_MASS_SLACK = 1 + 1e-9  # 1 - 0.95 is not exactly five weights of 0.01
_ENOUGH_TIES = 200


class WeightedLosses:
    def __init__(self, losses: Floats, weights: Floats) -> None:
        self.losses, self.weights = losses, weights
        order = np.argsort(-losses)
        order = order[weights[order] != 0]
        self._descending = losses[order]
        self._mass = np.maximum.accumulate(np.cumsum(weights[order]))  # a cubature has negative weights

    def var(self, alpha: float) -> float:
        """The lower quantile: the least x with P(L > x) <= 1 - alpha."""
        place = int(np.searchsorted(self._mass, (1 - alpha) * _MASS_SLACK, side="right"))
        return float(self._descending[min(place, len(self._mass) - 1)])

    def stop_loss(self, level: float) -> float:
        return float(self.weights @ np.maximum(self.losses - level, 0))

    def es(self, alpha: float) -> float:
        var = self.var(alpha)
        return var + self.stop_loss(var) / (1 - alpha)

    def tail_weights(self, alpha: float, tie: float = 0.0) -> Floats:
        """The weights that average the losses to ES. Those within `tie` of VaR fill up the tail."""
        gap = self.losses - self.var(alpha)
        above, at = self.weights * (gap > tie), self.weights * (np.abs(gap) <= tie)
        return np.asarray((above + at * max(1 - alpha - above.sum(), 0) / at.sum()) / (1 - alpha))

    def weights_at(self, level: float, tie: float = 0.0) -> Floats:
        """Weights that estimate an expectation given L = level, and average the losses to `level`.

        An atom with enough draws is used alone. Otherwise this is a local linear regression on the
        nearest draws.
        """
        gap = self.losses - level
        live = self.weights > 0
        neighbours = int(live.sum() ** 0.8 / 4) + 1
        is_tied = live & (np.abs(gap) <= tie)
        if is_tied.sum() >= min(neighbours, _ENOUGH_TIES):
            return np.asarray(self.weights * is_tied / self.weights[is_tied].sum())
        reach = np.partition(np.abs(gap[live]), neighbours - 1)[neighbours - 1]
        weights = self.weights * (np.abs(gap) <= reach)
        weights /= weights.sum()
        centre = weights @ gap
        variance = weights @ (gap - centre) ** 2
        return np.asarray(weights * (1 - centre * (gap - centre) / variance) if variance > tie**2 else weights)


def effective_count(weights: Floats) -> float:
    """How many equally weighted draws the weights are worth (Kish)."""
    largest = weights.max(initial=0.0)
    return float((weights / largest).sum() ** 2 / ((weights / largest) ** 2).sum()) if largest > 0 else 0.0


def standard_error(replicates: Floats) -> Floats:
    """The standard error of the sum of independent, like estimates (the rows)."""
    return np.asarray(np.sqrt(len(replicates)) * replicates.std(axis=0, ddof=1))
