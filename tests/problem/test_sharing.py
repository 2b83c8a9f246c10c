"""Two solves share neither their data, nor a program unless their functions are the same."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BARE, solve

import jaxsqp
from jaxsqp._buffers import aligned_empty
from jaxsqp._problem.identity import identity

SCALAR = jax.ShapeDtypeStruct((), np.float32)
WEIGHTS = np.linspace(1, 30, 100)


def test_a_buffer_refilled_between_solves():
    closed_over, argument, floor = (aligned_empty((100,), np.dtype(float)) for _ in range(3))

    def f(x, argument):
        return WEIGHTS @ (x - closed_over - argument) ** 2

    results = []
    for k in range(6):
        closed_over[:], argument[:], floor[:] = k, 10 * k, 11 * k - 1
        results.append(jaxsqp.solve(f, floor, args=(argument,), bounds=(floor, None), options=BARE))
    np.testing.assert_allclose([own.x.mean() for own in results], 11 * np.arange(6), atol=1e-6)


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.slow("True")
def test_a_buffer_refilled_before_the_backward_pass(batch):
    weights = aligned_empty((1, 3), np.dtype(float))

    def solution(p):
        def f(x):
            return jnp.sum((x - p * weights) ** 2)

        return (jaxsqp.solve_batch if batch else jaxsqp.solve)(f, np.zeros((1, 3)), options=BARE).x

    weights[:] = 2
    x, pull = jax.vjp(solution, 1.0)
    weights[:] = 5
    assert pull(np.ones_like(x))[0] == pytest.approx(6)


def with_slope(gain):
    """Rounding, whose derivative is said to be whatever `gain()` gives."""
    rounded = jax.custom_vjp(lambda p: jnp.round(p))
    rounded.defvjp(lambda p: (jnp.round(p), None), lambda _, cotangent: (gain() * cotangent,))
    return rounded


@pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.slow("eager")
def test_a_rule_beside_a_callback(jit):
    def slope(gain):
        rounded = with_slope(lambda: gain)

        def f(x, p, offset):
            return (x - rounded(p) - jax.pure_callback(np.abs, SCALAR, offset)) ** 2

        solution = jit(lambda *args: solve(f, 0.0, args=args, options=BARE).x)
        return jax.grad(solution)(2.0, np.float32(0.5))

    assert [slope(1.0), slope(4.0)] == pytest.approx([1, 4])


def test_a_rule_beside_an_aux_that_has_no_derivative():
    def multiplier(gain):
        def f(x):
            return with_slope(lambda: gain)(x), jax.pure_callback(np.abs, SCALAR, x.astype("f"))

        return solve(f, 0.0, bounds=(0, None), has_aux=True, options=BARE).multipliers.lower

    assert [multiplier(1.0), multiplier(4.0)] == pytest.approx([1, 4])


def test_a_batch_with_a_rule_and_a_callback_compiles_once(compilations):
    def f(x, level):
        return (jax.nn.softplus(x) - jax.pure_callback(np.abs, SCALAR, level)) ** 2

    for level in (1, 2):
        compilations.clear()
        found = jaxsqp.solve_batch(
            f, np.zeros(2), args=(np.float32([level, -level]),), options=BARE
        )
        np.testing.assert_allclose(found.x, np.log(np.expm1(level)), atol=1e-6)
    assert not compilations


def test_a_later_program_does_not_read_the_rule_of_an_earlier_problem():
    def multiplier(gain, options):
        rounded = with_slope(lambda: gain[0])
        return solve(rounded, 0.0, bounds=(0, None), options=options).multipliers.lower

    gain = [1.0]
    assert multiplier(gain, BARE) == pytest.approx(1)
    gain[0] = 4.0
    assert multiplier([1.0], dataclasses.replace(BARE, mu=2.0)) == pytest.approx(1)


def with_curvature(curvature):
    """(x − 1)² / 2, whose second derivative is said to be `curvature`."""
    slope, cost = jax.custom_jvp(lambda x: x - 1), jax.custom_jvp(lambda x: (x - 1) ** 2 / 2)
    slope.defjvps(lambda dot, _, x: curvature * dot)
    cost.defjvps(lambda dot, _, x: slope(x) * dot)
    return cost


def test_a_second_order_rule_when_exact_hessians_are_chosen_for_the_user():
    def first_step(cost):
        options = jaxsqp.Options(max_iter=1, qp="active-set", safeguards=False)
        return solve(lambda x: cost(x).sum(), np.zeros(200), options=options).x.mean()

    assert [first_step(with_curvature(own)) for own in (1.0, 4.0)] == pytest.approx(
        [1, 0.25], abs=1e-4
    )


def test_a_second_order_rule_when_only_a_bound_is_differentiated():
    def slope(cost):
        def first(floor):
            problem = {"bounds": (jnp.array([-9, floor]), None), "options": BARE}
            return solve(lambda x: cost(x[0]) + (x[0] - x[1]) ** 2, np.zeros(2), **problem).x[0]

        return jax.grad(first)(3.0)

    assert [slope(with_curvature(own)) for own in (1.0, 4.0)] == pytest.approx([2 / 3, 1 / 3])


@dataclasses.dataclass(frozen=True)
class Table:
    raw: dataclasses.InitVar[float]

    def __post_init__(self, raw):
        object.__setattr__(self, "value", np.float32(raw))

    def read(self):
        return self.value


def test_a_callback_whose_object_hides_its_state():
    def best(table):
        def f(x):
            return (x - jax.pure_callback(table.read, SCALAR)) ** 2

        return solve(f, 0.0, options=BARE).x

    assert [best(Table(1.0)), best(Table(4.0))] == pytest.approx([1, 4])


@pytest.mark.parametrize(
    "blank",
    [lambda: lambda: None, type("Name", (str,), {}), type("Pair", (tuple,), {})],
    ids=["function", "str", "tuple"],
)
def test_an_attribute_tells_two_closures_apart(blank):
    def reader(value):
        holder = blank()
        holder.value = value
        return lambda: holder.value

    one = reader(1)
    assert identity(one) == identity(one) != identity(reader(4))
