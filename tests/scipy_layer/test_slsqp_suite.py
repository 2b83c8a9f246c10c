"""SciPy's own tests of SLSQP, run from its installed file with `minimize` swapped for ours."""

import inspect

import pytest

from jaxsqp.scipy import minimize

theirs = pytest.importorskip("scipy.optimize.tests.test_slsqp")
# These call SciPy's other entry points as well, or instead.
NAMES = [
    name
    for name, test in vars(theirs.TestSLSQP).items()
    if name.startswith("test") and "minimize(" in inspect.getsource(test)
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
