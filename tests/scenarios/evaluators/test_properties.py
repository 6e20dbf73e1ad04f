import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import crmopt as cr

positions = st.lists(
    st.tuples(
        st.sampled_from([0.0, 1.0, 1.0, 2.0, -1.0, 0.37, 1e-4, 1234.5]),
        st.sampled_from([0.0, 1.0, 1e-9, 1e-4, 0.02, 0.5, 0.999]),
        st.sampled_from([0.0, 0.4, -0.5, 0.95, 1.0]),
    ),
    min_size=1,
    max_size=6,
)
METHODS = ["exact", "asymptotic", "normal", "saddlepoint", "chernoff", cr.Importance(draws=512)]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: getattr(method, "name", method))
@settings(
    max_examples=int(os.environ.get("CRMOPT_EXAMPLES", 12)),
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
)
@given(
    rows=positions,
    alpha=st.sampled_from([0.5, 0.9, 0.999, 0.99999]),
    dof=st.sampled_from([None, None, 3]),
    lgd_sd=st.sampled_from([0.0, 0.0, 0.2]),
)
def test_never_nan_nor_out_of_range(method, rows, alpha, dof, lgd_sd):
    table = pd.DataFrame(rows, columns=["exposure", "pd", "loading"]).assign(
        lgd=0.5, lgd_sd=lgd_sd * (method != "exact")
    )
    gross = table["exposure"].abs().sum()
    options = {"points": 256} if isinstance(method, str) else {}
    thresholds = [-gross - 1, 0, gross / 4, gross / 2, gross + 1]
    result = cr.measure(
        cr.read_book(table, dof=dof), alpha=alpha, threshold=thresholds, method=method, contributions=True, **options
    )
    assert np.isfinite([number for pair in result.figures().values() for number in pair if number is not None]).all()
    assert all(0 <= tail.probability <= 1 for tail in result.tail)
    assert result.risk[0].var <= result.risk[0].es + 1e-9 * gross
    assert np.isfinite(result.contributions[["expected_loss", "var", "es"]].to_numpy()).all()
    if method != "normal":
        assert result.tail[0].probability == pytest.approx(1, abs=5 * (result.tail[0].error or 0) + 1e-6)
        assert result.tail[-1].probability == 0
