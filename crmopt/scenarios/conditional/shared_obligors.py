"""The conditional variance of obligors whose positions lie in several columns.

Such positions move together, so what counts is the variance of their sum. It is computed from the
state probabilities, which costs the same for two positions of an obligor as for two hundred.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from crmopt.arrays import Floats, Ints, Sparse
from crmopt.book.losses import DEFAULT
from crmopt.scenarios.conditional.factored import Factored, placed
from crmopt.scenarios.kernels import kernel


@dataclass(frozen=True)
class SharedObligors:
    """The legs of these obligors, held ``holding @ x + fixed`` times.

    With a `basis`, the probabilities are at the nodes of each obligor's `driver`, and are interpolated from there.
    """

    probabilities: Floats  # scenarios by obligors by states
    obligor: Ints  # of each leg
    loss: Floats  # legs by states
    default_loss: Floats  # scenarios by legs, or one row for all scenarios
    holding: Sparse
    fixed: Floats
    basis: Sparse | None = None
    driver: Ints | None = None

    def variance(self, x: Floats) -> Floats:
        found = self._evaluate(x, np.zeros(self._shape), 1)[0]
        return found[:, 0] if self.basis is None else np.asarray(self.basis @ found.T.ravel())

    def leg_variances(self) -> Floats:
        """Scenarios by legs: the variance that the obligor's state gives each leg alone."""
        first, second = np.zeros((2, len(self.probabilities), len(self.obligor)))
        for state, loss in enumerate([self.default_loss, *self.loss.T[1:]]):
            chance = self.probabilities[:, self.obligor, state]
            first, second = first + chance * loss, second + chance * loss**2
        return np.asarray(np.maximum(second - first**2, 0))

    def covariance_rows(self, x: Floats, weights: Floats | None = None) -> Floats:
        """Each column's covariance with the loss: by scenario, or as one row of their weighted sum."""
        if weights is not None:
            return np.asarray(self._evaluate(x, self._on_nodes(weights), 1)[1] @ self.holding)
        by_leg = self._evaluate(x, np.ones(self._shape), len(self.probabilities))[1]
        if self.basis is None:
            return np.asarray(by_leg @ self.holding)
        return Factored(self.basis, placed(by_leg.T, self._driver[self.obligor], self.basis.shape[1]) @ self.holding)[:]

    def covariance(self, weights: Floats) -> Sparse:
        """The weighted sum of the columns' covariance matrices, taking a systematic LGD at its mean."""
        of_states, by_state = self._state_covariances(weights)
        return by_state.T @ _block_diagonal(of_states) @ by_state

    def covariance_root(self, weights: Floats) -> Sparse:
        of_states, by_state = self._state_covariances(weights)
        variances, axes = np.linalg.eigh(of_states)
        return _block_diagonal(np.sqrt(np.maximum(variances, 0))[:, :, None] * axes.transpose(0, 2, 1)) @ by_state

    def _state_covariances(self, weights: Floats) -> tuple[Floats, Sparse]:
        """Each obligor's covariance of its states' indicators, and the columns' losses in those states."""
        loss = self.loss.copy()
        loss[:, DEFAULT] = self.default_loss[0]
        if len(self.default_loss) > 1:
            defaults = np.abs(weights)[:, None] * self.probabilities[:, self.obligor, DEFAULT]
            loss[:, DEFAULT] = np.average(self.default_loss, axis=0, weights=defaults + 1e-300)
        weighted = (self.probabilities * self._on_nodes(weights)[:, self._driver, None]).transpose(1, 2, 0)
        of_states = weighted.sum(axis=2)[:, :, None] * np.eye(loss.shape[1])
        return of_states - weighted @ self.probabilities.transpose(1, 0, 2), self._by_state(loss)

    def pattern(self) -> Sparse:
        by_obligor = self._by_state(np.ones((len(self.obligor), 1)))
        return by_obligor.T @ by_obligor

    def take(self, scenarios: Ints) -> "SharedObligors":
        if self.basis is not None:
            return replace(self, basis=self.basis[scenarios])
        default_loss = self.default_loss[scenarios] if len(self.default_loss) > 1 else self.default_loss
        return replace(self, probabilities=self.probabilities[scenarios], default_loss=default_loss)

    def restricted(self, x: Floats, free: Ints) -> tuple["SharedObligors | None", Floats]:
        """The obligors that the `free` columns hold, and the variance of all the others at `x`."""
        holding = self.holding[:, free]
        obligors = np.unique(self.obligor[np.diff(holding.indptr) > 0])
        if not len(obligors):
            return None, self.variance(x)
        legs = np.flatnonzero(np.isin(self.obligor, obligors))
        kept = SharedObligors(
            self.probabilities.take(obligors, axis=1),
            np.searchsorted(obligors, self.obligor[legs]),
            self.loss[legs],
            self.default_loss.take(legs, axis=1),
            holding[legs],
            (self.holding @ x + self.fixed - holding @ x[free])[legs],
            self.basis,
            self._driver[obligors],
        )
        return kept, self.variance(x) - kept.variance(x[free])

    def _by_state(self, loss: Floats) -> Sparse:
        """Obligors and states by columns."""
        legs, states = loss.shape
        rows = (self.obligor[:, None] * states + np.arange(states)).ravel()
        shape = self.probabilities.shape[1] * states, legs
        return sparse.csr_array((loss.ravel(), (rows, np.repeat(np.arange(legs), states))), shape) @ self.holding

    @property
    def _driver(self) -> Ints:
        return np.zeros(self.probabilities.shape[1], np.intp) if self.driver is None else self.driver

    @property
    def _shape(self) -> tuple[int, int]:
        """Nodes by drivers."""
        count = len(self.probabilities)
        return count, 1 if self.basis is None else self.basis.shape[1] // count

    def _on_nodes(self, weights: Floats) -> Floats:
        spread = weights if self.basis is None else weights @ self.basis
        return np.ascontiguousarray(spread.reshape(self._shape[::-1]).T)

    def _evaluate(self, x: Floats, weights: Floats, rows: int) -> tuple[Floats, Floats]:
        held, losses = self.holding @ x + self.fixed, (self.loss, self.default_loss)
        return _covariances(self.probabilities, self._driver, self.obligor, *losses, held, weights, rows)


def _block_diagonal(blocks: Floats) -> Sparse:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


@kernel
def _covariances(
    probabilities: Floats, driver: Ints, obligor: Ints, loss: Floats, default_loss: Floats, held: Floats,
    weights: Floats, rows: int,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Each scenario's variance by driver, and the legs' weighted covariances with the loss, in `rows` rows."""
    scenarios, obligors, states = probabilities.shape
    state_loss, pull = np.zeros((obligors, states)), np.empty((obligors, states))
    for leg in range(len(obligor)):
        for s in range(1, states):
            state_loss[obligor[leg], s] += held[leg] * loss[leg, s]
    variance, covariance = np.zeros(weights.shape), np.zeros((rows, len(obligor)))
    for m in range(scenarios):
        on_default = default_loss[min(m, len(default_loss) - 1)]
        state_loss[:, 0] = 0.0
        for leg in range(len(obligor)):
            state_loss[obligor[leg], 0] += held[leg] * on_default[leg]
        for i in range(obligors):
            mean = own = 0.0
            for s in range(states):
                mean += probabilities[m, i, s] * state_loss[i, s]
            for s in range(states):
                pull[i, s] = probabilities[m, i, s] * (state_loss[i, s] - mean)
                own += pull[i, s] * (state_loss[i, s] - mean)
            variance[m, driver[i]] += own
        if weights[m].any():
            for leg in range(len(obligor)):
                total = pull[obligor[leg], 0] * on_default[leg]
                for s in range(1, states):
                    total += pull[obligor[leg], s] * loss[leg, s]
                covariance[min(m, rows - 1), leg] += weights[m, driver[obligor[leg]]] * total
    return variance, covariance
