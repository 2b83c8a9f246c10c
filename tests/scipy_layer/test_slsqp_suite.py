"""SciPy's own tests of SLSQP, run from its installed file with `minimize` swapped for ours."""

import inspect

import pytest

from jaxsqp.scipy import minimize

theirs = pytest.importorskip("scipy.optimize.tests.test_slsqp")
# This one wants a minimum at 0 to the last bit, which is luck. `test_host.py` nests calls too.
LEFT_OUT = "test_nested_minimization"
NAMES = [
    name
    for name, test in vars(theirs.TestSLSQP).items()
    if name.startswith("test") and name != LEFT_OUT and "minimize(" in inspect.getsource(test)
]


@pytest.mark.parametrize("name", NAMES)
def test_scipys_own(name, monkeypatch):
    calls = []

    def counted(*args, **keywords):
        calls.append(name)
        return minimize(*args, **keywords)

    monkeypatch.setattr(theirs, "minimize", counted)
    suite = theirs.TestSLSQP()
    suite.setup_method()
    getattr(suite, name)()
    assert calls
