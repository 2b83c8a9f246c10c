"""Made-up power grids with a real one's trials: stiff branches, and a start far from the rows."""

import numpy as np
import pytest
from scipy import spatial
from support import solve

import jaxsqp
from benchmarks.power_flow import Network, power_flow
from benchmarks.verdict import measure_with_multipliers


def network(buses, shift=0.0):
    """Admittances of 10 to 10,000, and two generators at each site, so no answer is unique."""
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(buses, 2))
    joined = [
        (bus, earlier)
        for bus in range(2, buses)
        for earlier in spatial.KDTree(points[:bus]).query(points[bus], 2)[1][: 1 + (bus % 3 == 0)]
    ]
    ends, sites = np.transpose([(1, 0), *joined]), np.repeat(np.arange(0, buses, 6), 2)
    each, units = np.ones(ends.shape[1]), np.ones(sites.size)
    reactance = 10 ** rng.uniform(-4, -1, each.size)
    reactance[-1] = 1e-4  # to a dead end, so any phase shift there can be met
    return Network(
        reference=np.arange(buses) == 0,
        load=rng.uniform(0, 0.3, buses) * (1 + 0.3j) * (rng.uniform(size=buses) < 0.7),
        shunt=np.zeros(buses, complex),
        voltage_limits=np.outer([0.95, 1.05], np.ones(buses)),
        sites=sites,
        real_limits=np.outer([0, 1], units),
        reactive_limits=np.outer([-1, 1], units),
        costs=np.outer([0, 1, 0], rng.uniform(1e3, 5e3, sites.size)),
        ends=ends,
        impedance=reactance * (0.1 + 1j),
        charging=0 * each,
        tap=np.exp(1j * shift * (np.arange(each.size) == each.size - 1)),
        rating=2 * each,
        angle_limits=np.outer([-0.5, 0.5], each),
    )


def solved(problem, **settings):
    """And whether that is a KKT point, by JAX's own derivatives."""
    result = solve(problem.f, problem.x0, jaxsqp.Options(**settings), **problem.keywords())
    rows = np.hstack(result.multipliers[:2])
    found = measure_with_multipliers(problem, np.asarray(result.x), rows)
    return result, result.success and max(found.violation, found.residual) < 1e-6


@pytest.mark.parametrize("shift", [0, 0.1], ids="phase shift {}".format)
def test_a_flat_start_leads_promptly_to_a_kkt_point(shift):
    result, is_kkt = solved(power_flow(network(200, shift)), history=True, max_iter=100)
    assert is_kkt, result
    penalties = result.history.mu[: result.nit + 1]
    assert penalties.max() < 1e5 * penalties[-1]


@pytest.mark.slow
def test_too_little_power_is_infeasible():
    grid = network(40)
    scarce = grid._replace(
        real_limits=grid.real_limits * grid.load.real.sum() / grid.sites.size / 2
    )
    result, _ = solved(power_flow(scarce))
    assert result.status == jaxsqp.Status.INFEASIBLE, result
