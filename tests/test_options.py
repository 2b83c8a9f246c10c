"""`Options` checks its fields when it is made."""

import numpy as np
import pytest

from jaxsqp import Options


@pytest.mark.parametrize(
    "setting",
    [
        {"tol": 0},
        {"feasibility_tol": np.nan},
        {"max_iter": -1},
        {"max_iter": 2.5},
        {"hessian": "newton"},
        {"qp": "daqp"},
        {"structure": "banded"},
        {"structure": "sparse", "hessian": "bfgs"},
        {"mu": 0},
        {"nu": -1},
        {"rho": 1},
        {"kappa2": 1.1},
        {"verbose": "yes"},
        {"time_limit": -1},
        {"time_limit": "1 s"},
    ],
    ids=str,
)
def test_an_option_out_of_range(setting):
    with pytest.raises((TypeError, ValueError), match=f"Options.{next(iter(setting))}"):
        Options(**setting)


def test_options_are_frozen_values():
    assert len({Options(tol=1e-6), Options(tol=np.float64(1e-6)), Options.price1993()}) == 2
    with pytest.raises(AttributeError):
        Options().tol = 1
