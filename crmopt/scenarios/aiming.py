"""Aiming importance sampling at a tail: design points first, then a pilot simulation corrects them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from crmopt.arrays import Floats
from crmopt.scenarios.design_points import design_points, radius_of
from crmopt.scenarios.proposal import Proposal, ShiftMixture
from crmopt.scenarios.sampling import Simulation
from crmopt.scenarios.seeds import Seed
from crmopt.scenarios.systemic import Systemic
from crmopt.scenarios.targets import Quantile, Target
from crmopt.scenarios.twist import DRAWS_PER_TWIST, Twist
from crmopt.scenarios.weighted import WeightedLosses, effective_count

_PILOT_DRAWS = 1024
_PILOT_ROUNDS = 6
_WELL_AIMED = 0.08  # share of the pilot that counts in the tail
_TWIST_PAYS = 0.3  # of the design point's length lies in specific risk


@dataclass(frozen=True)
class Sampler:
    """How to draw: systemic scenarios from `proposal`, and the states given each, twisted or not."""

    proposal: Proposal
    twist: Twist | None = None

    @property
    def specific(self) -> int:
        """How many draws for each systemic scenario cost least for their variance."""
        return DRAWS_PER_TWIST if self.twist else 1

    def simulation(self, systemic: Systemic, scenarios: int, seed: Seed, specific: int | None = None) -> Simulation:
        drawn = self.proposal.draw(scenarios, seed.child("systemic"))
        return Simulation(systemic, drawn, seed.child("specific"), specific or self.specific, self.twist)


@dataclass(frozen=True)
class Aim(Sampler):
    proposal: ShiftMixture

    @classmethod
    def blend(cls, aims: list["Aim"]) -> "Aim":
        """One aim that serves several holdings."""
        twist = None
        if twists := [aim.twist for aim in aims if aim.twist]:
            state_loss = np.mean([twist.state_loss for twist in twists], axis=0)
            twist = Twist(state_loss, float(np.mean([twist.level for twist in twists])))
        return cls(ShiftMixture.blend([aim.proposal for aim in aims]), twist)


def aim_at(systemic: Systemic, exposure: Floats, target: Target, seed: Seed, twist: bool | None = None) -> Aim:
    """Shifts for the factors, and a twist if `twist` is true or, where it is None, if one pays."""
    design = design_points(systemic, exposure, radius_of(systemic, exposure, target))
    proposal = ShiftMixture(design.points, design.shares, systemic.principal_axes)
    state_loss = systemic.model.state_loss(exposure)
    level = reach = design.loss if isinstance(target, Quantile) else target.loss
    twisting = design.specific_part > _TWIST_PAYS if twist is None else twist

    for attempt in range(_PILOT_ROUNDS):
        stream = seed.child(attempt)
        draws = _PILOT_DRAWS * (8 if attempt or twisting or len(exposure) < 500 else 1)
        pilot = Aim(proposal, Twist(state_loss, reach) if twisting else None)
        simulation = pilot.simulation(systemic, draws // pilot.specific, stream)
        sample = simulation.totals(exposure[:, None])
        losses = sample.losses[:, 0]
        if isinstance(target, Quantile):
            level = WeightedLosses(losses, sample.weights).var(target.alpha)

        # A pilot that barely reaches the tail learns from its worst draws instead.
        beyond = losses > level
        reached = beyond.sum() >= 20
        start = level if reached else min(level, np.quantile(losses, 0.9))
        excess = np.maximum(losses - start, 0)
        mass = sample.weights * (excess > 0)
        if mass.any():
            mean_excess = float(mass @ excess / mass.sum())
            mass *= 1 + excess / mean_excess  # between what VaR and what ES would ask for
            proposal = refit(proposal, simulation.scenarios.points, mass.reshape(-1, pilot.specific).sum(axis=1))
            reach = level + mean_excess / 2
        else:
            reach = (level + state_loss.max(axis=1).sum()) / 2
        if reached and effective_count(mass) >= _WELL_AIMED * draws:
            break
        twisting = twisting or (twist is None and not reached)
    return Aim(proposal, Twist(state_loss, reach) if twisting else None)


def refit(proposal: ShiftMixture, points: Floats, mass: Floats) -> ShiftMixture:
    """One cross-entropy step. A move no larger than the pilot's own noise is shrunk away (James-Stein)."""
    masses = special.softmax(proposal.log_components(points), axis=1) * (mass / mass.sum())[:, None]
    shifts = proposal.shifts.copy()
    for shift, weights in zip(shifts, masses.T, strict=True):
        count = effective_count(weights)
        if count < 5:
            continue
        move = weights @ points / weights.sum() - shift
        along = shift * (move @ shift) / max(shift @ shift, 1e-12)
        for part, axes in ((along, 1), (move - along, len(shift) - 1)):
            shift += part * max(0.0, 1 - 1.5 * axes / (count * max(part @ part, 1e-12)))
    shares = 0.8 * masses.sum(axis=0) + 0.2 * proposal.shares
    return ShiftMixture(shifts, shares / shares.sum(), proposal.axes)
