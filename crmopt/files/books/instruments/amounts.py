"""What the terms add to the positions' amounts: par, the side of a CDS, undrawn commitments, and the return."""

from dataclasses import replace

import numpy as np

from crmopt.arrays import Floats
from crmopt.book.losses import DEFAULT, CreditModel, ScenarioLosses
from crmopt.files.books.instruments import columns
from crmopt.files.books.instruments.valuing import Instruments
from crmopt.files.books.positions.table import column_setting
from crmopt.files.tables.headers import parse_header
from crmopt.files.tables.roles import Fit, toml_line


def valued_exposure(instruments: Instruments, stated: Floats, fx: Floats) -> Floats:
    """The exposures. It enters `par` for each unit of them, `premium` and `is_swap` among the figures."""
    positions, market, is_swap, price = (
        instruments.positions,
        instruments.market,
        instruments.is_swap,
        instruments.get("price"),
    )
    roles, exposure, per_unit = positions.roles, stated, 1 / price
    if "par" in roles and roles.column_of["par"] == roles.column_of["exposure"]:
        per_unit = np.ones(len(stated))
        if "exposure" not in roles.mapped and np.isfinite(price).any():
            exposure, per_unit = stated * np.nan_to_num(price, nan=1.0), np.nan_to_num(1 / price, nan=1.0)
            positions.note(
                f"{roles.header('par')!r} is par, so the exposure is that times the price, where there is one."
            )
        elif market.is_given and (np.abs(price - 1) > 0.02)[~is_swap].any():
            positions.warn(
                f"The exposure is {roles.header('par')!r}, which is par, but losses are shares of market value, and "
                "the prices are not 100. To take par times price, map that column as par in place of the exposure."
            )
    elif (par := positions.if_readable("par", lambda: positions.numbers("par", required=False))) is not None:
        is_known = (stated != 0) & (np.abs(par) > 0)
        per_unit = np.where(is_known, np.abs(par * fx / np.where(is_known, stated, 1)), per_unit)
        if is_swap.any():  # a swap's market value says nothing of its size
            exposure = np.where(is_swap & (np.abs(par) > 0), par * fx, stated)
    if np.isfinite(per_unit).any():
        instruments.figures |= {"par": np.where(is_swap, 1.0, per_unit), "fx": fx}
    if is_swap.any():
        exposure = _sided(instruments, exposure, market.protection)
        instruments.figures["is_swap"] = is_swap.astype(float)
    if market.is_given:
        instruments.figures["premium"] = np.where(is_swap, -instruments.get("coupon", "spread"), 0.0)
    return exposure


def _sided(instruments: Instruments, exposure: Floats, protection: str | None) -> Floats:
    is_swap, positions = instruments.is_swap, instruments.positions
    if protection is not None:
        return np.where(is_swap, np.abs(exposure) * (-1 if protection == "bought" else 1), exposure)
    if "side" not in positions and not (exposure[is_swap] < 0).any() and exposure[is_swap].any():
        positions.warn(
            f"All {is_swap.sum():,} CDS have a positive exposure, so they count as protection sold. Under [book], "
            'say protection = "bought" or "sold".'
        )
    return exposure


def with_undrawn(
    instruments: Instruments, exposure: Floats, fx: Floats, model: CreditModel, lgd: Floats
) -> tuple[Floats, CreditModel]:
    """The exposure at default. What is drawn only on the way to default loses nothing in a downgrade."""
    positions, roles = instruments.positions, instruments.positions.roles
    is_ead = bool(parse_header(roles.header("exposure")).words & {"ead", "default"})
    if "undrawn" not in roles or (is_ead and "undrawn" not in roles.mapped):
        if not is_ead and "undrawn" not in roles.mapped and (found := roles.candidates("undrawn", Fit.GOOD)):
            name = positions.table.header[found[0]]
            positions.warn(
                f"{name!r} is not counted. To count it, say {column_setting('undrawn', name)}; if not, give false."
            )
        return exposure, model
    if "usage" not in positions:
        otherwise = f" Or give one for all: {toml_line('defaults', 'usage', 0.75)}."
        positions.lacks(
            "usage", "there are undrawn amounts, but nothing says what share is drawn at default", otherwise
        )
    undrawn = np.nan_to_num(positions.numbers("undrawn", required=False)) * fx
    positions.fault(undrawn < 0, "undrawn", "an undrawn amount is negative", "Correct it.")
    extra = undrawn * np.nan_to_num(positions.fractions("usage", "a usage", required=undrawn != 0))
    positions.fault((extra > 0) & (exposure < 0), "undrawn", "a short has an undrawn amount", "Remove it.")
    positions.table.raise_faults()
    positions.note(
        f"The exposure includes {extra.sum():,.0f} that is undrawn today, and is drawn by the time of a default."
    )
    drawn = np.where(extra > 0, exposure / np.where(extra > 0, exposure + extra, 1), 1.0)
    loss, sd = model.unit_loss * drawn[:, None], model.unit_loss_sd * drawn[:, None]
    loss[:, DEFAULT], sd[:, DEFAULT] = loss[:, DEFAULT] + (1 - drawn) * lgd, model.unit_loss_sd[:, DEFAULT]
    instruments.figures["drawn"] = drawn
    sd[:, DEFAULT] = np.minimum(sd[:, DEFAULT], 0.999 * np.sqrt(np.abs(loss[:, DEFAULT] * (1 - loss[:, DEFAULT]))))
    return exposure + extra, replace(model, unit_loss=loss, unit_loss_sd=sd)


def returns_of(instruments: Instruments, losses: CreditModel | ScenarioLosses, is_net: bool) -> Floats | None:
    """The column `return`; or else the yield, the spread or the running yield. A CDS earns or costs its premium."""
    positions, is_swap, premium = instruments.positions, instruments.is_swap, -instruments.get("premium")
    has_premium = is_swap & np.isfinite(premium)
    returns, source = None, ""
    if "return" in positions:
        returns = positions.numbers("return", required=~has_premium)
    elif "return" not in positions.roles.mapped:
        for role in (role for role in ("yield", "spread") if role in positions and returns is None):
            returns = positions.if_readable(role, lambda role=role: columns.rates(positions, role, ~has_premium))  # type: ignore[misc]
            source = f"the {role}" + (f" in {positions.roles.header(role)!r}" if role in positions.roles else "")
        running = instruments.get("coupon") * np.nan_to_num(instruments.get("par"), nan=1.0)
        if returns is None and instruments.market.is_given and np.isfinite(running[~has_premium]).all():
            returns, source = running, "the coupon over the price"
    if returns is None:
        return None
    returns = np.where(has_premium, premium, returns * instruments.figures.get("drawn", 1.0) ** bool(source))
    if is_net:
        returns = returns - _expected_losses(losses)
    if source or is_net:
        basis = "after expected loss" if is_net else "before expected loss; net_returns = true takes that off"
        positions.note(f"The return is {source or 'that of its column'}, {basis}.")
    if has_premium.any():
        positions.note("The return of a CDS is its premium: a cost where protection is bought.")
    return returns


def _expected_losses(losses: CreditModel | ScenarioLosses) -> Floats:
    if isinstance(losses, ScenarioLosses):
        return np.asarray(losses.weights @ losses.unit_loss)
    if losses.lgd_law.is_systematic:  # which is higher in the years when more default
        from crmopt.scenarios.systemic import Systemic
        from crmopt.scenarios.unconditional import unit_means

        return unit_means(Systemic(losses))
    return np.asarray((losses.probabilities[losses.obligor] * losses.unit_loss).sum(axis=1))
