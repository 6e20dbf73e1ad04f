"""The Basel IRB formulas for corporate exposures."""

import numpy as np
from scipy import special

from crmopt.arrays import Floats


def corporate_correlation(pd: Floats) -> Floats:
    weight = np.expm1(-50 * pd) / np.expm1(-50.0)
    return np.asarray(0.12 * weight + 0.24 * (1 - weight))


def capital_rate(pd: Floats, lgd: Floats) -> Floats:
    """Capital per unit of exposure at a maturity of one year, where the maturity adjustment is 1."""
    correlation = corporate_correlation(pd)
    index = (special.ndtri(pd) + np.sqrt(correlation) * special.ndtri(0.999)) / np.sqrt(1 - correlation)
    return np.asarray(lgd * (special.ndtr(index) - pd))
