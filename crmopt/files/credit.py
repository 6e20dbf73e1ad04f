"""A credit model from the positions table and the tables beside it."""

from dataclasses import dataclass

import numpy as np

from crmopt.arrays import Floats, Ints, Mask
from crmopt.book.lgd import BetaRegressionLGD, FryeLGD, LgdLaw
from crmopt.book.losses import DEFAULT, CreditModel
from crmopt.book.shock import Shock
from crmopt.errors import InputError, listing, suggest
from crmopt.files.labels import codes, key, label_key
from crmopt.files.loadings import read_fitted_loadings, read_loadings
from crmopt.files.positions import Positions
from crmopt.files.ratings import Transitions, read_values
from crmopt.files.table import Table
from crmopt.files.transitions import read_transitions

_TWO_STATES = Transitions(("Default", "Survival"), {})


@dataclass(frozen=True)
class CreditInputs:
    transitions: Table | None
    values: Table | None
    factors: Table | None
    loadings: Table | None
    shock: Shock | None
    lgd_law: LgdLaw


def read_credit_model(positions: Positions, obligor_names: list[str], inputs: CreditInputs) -> CreditModel:
    if inputs.transitions is None and inputs.values is not None:
        raise InputError("There is a values table but no transitions table. Give both, or neither.")
    scale = _TWO_STATES if inputs.transitions is None else read_transitions(inputs.transitions)
    rating, probabilities = _probabilities(positions, scale)
    loss, sd = _state_losses(positions, scale, rating, inputs.values)
    loss[:, DEFAULT], sd[:, DEFAULT] = _lgd(positions, loss[:, DEFAULT], sd[:, DEFAULT], inputs.lgd_law)
    if inputs.loadings is None:
        loadings = read_loadings(positions, inputs.factors, probabilities[:, DEFAULT])
    else:
        loadings = read_fitted_loadings(positions, obligor_names, inputs.loadings, probabilities[:, DEFAULT])
        if inputs.factors is not None:
            inputs.factors.note("not used, as the factors of a loadings table are independent.")
    positions.table.raise_faults()

    obligor = codes(obligor_names)[0]
    first = np.unique(obligor, return_index=True)[1]
    for values, what in [(probabilities, "pd or rating"), (loadings.matrix, "factor and loading")]:
        differs = np.abs(values - values[first][obligor]).max(axis=1) > 1e-12
        cause = f"positions of one obligor migrate and default together, but these differ in their {what}"
        positions.fault(np.isin(obligor, obligor[differs]), "obligor", cause, "Make them agree.")
    positions.table.raise_faults()
    _note_default_laws(positions)
    if inputs.shock is None:
        positions.note("No dof: the copula is Gaussian.")

    states = scale.states
    if not loss[:, 1:].any() and not sd[:, 1:].any():
        states, loss, sd = _TWO_STATES.states, loss[:, :2].copy(), sd[:, :2].copy()
        probabilities = np.column_stack([probabilities[:, DEFAULT], probabilities[:, 1:].sum(axis=1)])
    return CreditModel(
        states=states,
        obligor=obligor,
        unit_loss=loss,
        unit_loss_sd=sd,
        probabilities=probabilities[first],
        loadings=loadings.matrix[first],
        factors=tuple(loadings.factors),
        factor_correlation=loadings.correlation,
        shock=inputs.shock,
        lgd_law=inputs.lgd_law,
    )


def _probabilities(positions: Positions, scale: Transitions) -> tuple[Ints, Floats]:
    """Each position's state now (-1 if it has only a PD), and its chance of each state at the horizon."""
    rating = np.full(len(positions), -1)
    probabilities = np.zeros((len(positions), len(scale.states)))
    by_pd: Mask = np.ones(len(positions), bool)
    if scale is _TWO_STATES and "pd" not in positions:
        cause = "ratings need a transition matrix" if "rating" in positions else "there is no pd or rating column"
        raise positions.table.error(
            cause, 'Add a column pd, or a column rating and, in the case file, transitions = "its file".'
        )
    if scale is not _TWO_STATES:
        if "rating" not in positions:
            raise positions.table.error(
                "there is a transition matrix but no rating column", "Add the column, or leave the matrix out."
            )
        which, names = codes(positions.text("rating"))
        states = [scale.find(name) for name in names]
        usable = np.array([state in scale.rows for state in states])[which]
        by_pd = np.array([not name for name in names])[which] & ("pd" in positions)
        if (wrong := ~usable & ~by_pd).any():
            remedy = suggest(names[which[np.argmax(wrong)]], [scale.states[s] for s in sorted(scale.rows)][::-1])
            positions.fault(wrong, "rating", "this rating has no row in the transition matrix", remedy)
        pairs = [(name, scale.states[state]) for name, state in zip(names, states, strict=True) if state is not None]
        if renamed := [f"{name} as {state}" for name, state in pairs if label_key(name) != label_key(state)]:
            positions.note(f"Ratings were read on the matrix's scale: {listing(renamed, 24)}.")
        for code, state in enumerate(states):
            if state is not None and state in scale.rows:
                rating[which == code], probabilities[which == code] = state, scale.rows[state]
        if "pd" in positions:
            positions.note(
                f"Both rating and pd are given: pd counts only where the rating is blank ({by_pd.sum():,} "
                "positions, which can default but not migrate)."
            )
    pd = positions.fractions("pd", "a PD", required=by_pd)
    probabilities[by_pd, DEFAULT], probabilities[by_pd, -1] = pd[by_pd], 1 - pd[by_pd]
    return rating, probabilities


def _state_losses(
    positions: Positions, scale: Transitions, rating: Ints, values: Table | None
) -> tuple[Floats, Floats]:
    """Mean and standard deviation of the loss per unit in each state; NaN in default where still open."""
    loss, sd = np.zeros((2, len(positions), len(scale.states)))
    loss[:, DEFAULT] = sd[:, DEFAULT] = np.nan
    if values is not None:
        value, value_sd = read_values(values, scale)
        rated = rating > DEFAULT
        loss[rated] = 1 - value / value[rating[rated], None]
        sd[rated] = value_sd / value[rating[rated], None]
        if not np.isnan(value[DEFAULT]):
            used = "is not used, as the positions have an lgd" if "lgd" in positions else "sets the LGD"
            values.note(f"the value of {scale.states[DEFAULT]} {used}.")
        if "lgd" in positions or np.isnan(value[DEFAULT]):
            loss[:, DEFAULT] = sd[:, DEFAULT] = np.nan
    elif scale is not _TWO_STATES:
        own = "the loss_STATE columns and default" if positions.suffixes("loss_") else "default"
        positions.note(f"No values table: only {own} can cause a loss.")
    for prefix, target in [("loss_", loss), ("loss_sd_", sd)]:
        for name in positions.suffixes(prefix):
            state = scale.find(name)
            if state is None:
                cause = f"in the header, the column '{prefix}{name}' names no state of the transition matrix"
                raise positions.table.error(cause, suggest(name, scale.states) + " Or rename the column.")
            given = positions.numbers(prefix + name, required=False)
            cause, remedy = "a loss per unit is far outside [-1, 1]", "Write 45% as 0.45, or with its % sign."
            positions.fault(np.abs(given) > 5, prefix + name, cause, remedy)
            if target is sd:
                positions.fault(given < 0, prefix + name, "a standard deviation is negative", "Correct it.")
            target[:, state] = np.where(np.isnan(given), target[:, state], given)
    return loss, sd


def _lgd(positions: Positions, own: Floats, own_sd: Floats, law: LgdLaw) -> tuple[Floats, Floats]:
    lgd = np.where(np.isnan(own), positions.fractions("lgd", "an LGD", required=np.isnan(own)), own)
    given_sd = positions.numbers("lgd_sd", required=False)
    sd = np.nan_to_num(np.where(np.isnan(given_sd), own_sd, given_sd))
    if isinstance(law, BetaRegressionLGD):
        if sd.any():
            positions.note("The LGD regression's dispersion replaces the positions' lgd_sd.")
        sd = np.zeros_like(sd)
        if law.intercept is not None:
            if "lgd" in positions:
                positions.note("The LGD regression has an intercept, which replaces the positions' lgd.")
            return law.mean_lgd(law.levels(lgd)), sd
        outside = (lgd < 0) | (lgd > 1)
        positions.fault(outside, "lgd", "a beta law needs a loss on default between 0 and 1", "Correct it.")
    if "lgd" not in positions and np.isnan(lgd).any():
        if isinstance(law, BetaRegressionLGD):
            raise InputError("The LGD regression has no level. Give it an intercept, or the positions an lgd.")
        positions.note("No lgd column: a default loses the whole exposure (LGD 1).")
        lgd = np.where(np.isnan(lgd), 1.0, lgd)
    positions.fault(sd < 0, "lgd_sd", "a standard deviation is negative", "Correct it.")
    if isinstance(law, FryeLGD) and not sd.any():
        raise positions.table.error("Frye's LGD law needs a volatility", "Add a column lgd_sd.")
    if law.is_beta:
        cause = "no beta law has this lgd and lgd_sd"
        too_wide = (sd > 0) & (sd**2 >= lgd * (1 - lgd))
        positions.fault(too_wide, "lgd_sd", cause, "Keep lgd_sd below sqrt(lgd * (1 - lgd)).")
    return lgd, sd


def _note_default_laws(positions: Positions) -> None:
    table = positions.table
    for place, name in enumerate(table.header):
        if key(name) == "default" and (count := sum(label_key(c) == "poisson" for c in table.text(place))):
            positions.note(
                f"The column {name!r} says Poisson for {count:,} positions. Defaults are taken as Bernoulli: "
                "each obligor defaults at most once, with its PD."
            )
