"""Every example runs with no warning, and prints what it promises."""

import re

import pytest
from support import ROOT, run_python

# A pattern for each example's output, and a test of the numbers that it captures.
PROMISES = {
    "ode_fit": (
        r"SUCCESS.*infection (\S+) \(true.*recovery (\S+) \(true",
        lambda infection, recovery: abs(infection - 0.5) < 0.03 and abs(recovery - 0.2) < 0.02,
    ),
    "constrained_network": (
        r"SUCCESS.*loss (\S+),.*least slope (\S+),",
        lambda loss, slope: loss < 0.05 and abs(slope) < 1e-6,
    ),
    "deblur": (r"SUCCESS.*data (\S+), restored (\S+)", lambda before, after: 3 * after < before),
    "heated_plate": (
        r"SUCCESS.*imbalance (\S+).*centre (\S+)",
        lambda imbalance, heating: imbalance < 1e-8 and abs(heating - 5) < 1e-2,
    ),
    "quickstart": (
        r"SUCCESS.*fun: (\S+).*slope of the optimal value: (\S+)",
        lambda fun, slope: abs(fun - 17.014017) < 1e-3 and abs(slope + 0.161469) < 1e-3,
    ),
    "price1993": (r"total +80 / 106 +(\d+) /", lambda iterations: iterations <= 105),
    "control_loop": (r"200 of 200.*warm (\d+), cold (\d+)", lambda warm, cold: 2 * warm <= cold),
    "many_cart_poles": (
        r"256 of 256 SUCCESS.*differences by (\S+).*from (\S+) to (\S+)",
        lambda error, before, after: error < 1e-5 and after < 0.8 * before,
    ),
    "learn_a_cost": (r"largest error (\S+)", lambda error: error < 1e-3),
    # 73% of the targets are within the arm's length of its base.
    "inverse_kinematics": (r"(\d+) of 5000 SUCCESS", lambda count: 3400 < count < 3700),
    "efficient_frontier": (r"60 of 60 SUCCESS.*costs (\S+)", lambda price: price > 0),
    "trajectory": (r"SUCCESS.*violation: (\S+)", lambda violation: violation < 1e-4),
    "constrained_fit": (
        r"hold to the tolerances.*fast rate (\S+) ± (\S+).*slow rate (\S+) ± (\S+)",
        lambda fast, a, slow, b: abs(fast - 3) < 2 * a < 0.6 and abs(slow - 0.4) < 2 * b < 0.15,
    ),
    "multi_start": (
        r"^f = +(\S+).*f = +(\S+)",
        lambda best, worst: (best, worst) == (-1.032, 2.104),
    ),
}
# Three are compiled as for users: a dense batch, a sparse problem and a limited-memory one.
FLAGS = dict.fromkeys(("efficient_frontier", "heated_plate", "deblur"), "")


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
@pytest.mark.slow("ode_fit|many_cart_poles|deblur|learn_a_cost")
def test_example(path, tmp_path, run_script):
    (pattern, holds), code = PROMISES[path.stem], path.read_text(encoding="utf-8")
    if path.stem in FLAGS:
        output = run_python(code, cwd=tmp_path, timeout=600, XLA_FLAGS=FLAGS[path.stem])
    else:
        output = run_script(code)
    found = re.search(pattern, output, re.DOTALL)
    assert found, output
    assert holds(*map(float, found.groups())), output
    for picture in re.findall(r'savefig\("(.+?)"', code):
        assert (tmp_path / picture).stat().st_size > 5000
