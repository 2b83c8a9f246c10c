"""Run a jaxpr on the CPU, and count the steps that it would take on a GPU.

A *decision* is a loop's test or a branch, for which the host has to wait for the device.
An *operation* is an array operation that is not elementwise, so roughly one kernel launch.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

DECISION, OPERATION = np.array([1, 0]), np.array([0, 1])
CALLS = ("jaxpr", "call_jaxpr", "call")  # the parameters in which a call holds its body
# The starts of the names of the primitives that XLA does not fuse away.
LAUNCHED = (
    *("dot_general", "conv_", "fft", "reduce_", "arg", "cum", "sort", "top_k"),
    *("gather", "scatter", "dynamic_update_slice", "ffi_call"),
    *("cholesky", "triangular_solve", "lu", "qr", "geqrf", "householder", "eig", "svd"),
    *("tridiagonal", "custom_linear_solve"),
)


def counted(program, count, *inputs):
    """The count of [decisions, operations] after a jaxpr has run, and the jaxpr's results."""
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom):
        return atom.val if isinstance(atom, Literal) else values[atom]

    launches = 0
    for equation in jaxpr.eqns:
        primitive, params, given = (
            equation.primitive,
            equation.params,
            [*map(read, equation.invars)],
        )
        if primitive.name in CONTROL:
            count, found = CONTROL[primitive.name](count, given, **params)
        elif bodies := [params[key] for key in CALLS if key in params]:
            count, found = counted(bodies[0], count, *given)
        else:
            found = primitive.bind(*given, **params)
            found = found if primitive.multiple_results else [found]
            launches += primitive.name.startswith(LAUNCHED)
        values.update(zip(equation.outvars, found, strict=True))
    return count + launches * OPERATION, [*map(read, jaxpr.outvars)]


def _while(count, given, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    for_test, given = given[:cond_nconsts], given[cond_nconsts:]
    for_body, first = given[:body_nconsts], given[body_nconsts:]

    def test(count, carry):
        count, (going,) = counted(cond_jaxpr, count + DECISION, *for_test, *carry)
        return count, going, carry

    def body(state):
        # Under vmap the test has a lane for each problem, and finished lanes keep their values.
        count, going, old = state
        count, new = counted(body_jaxpr, count, *for_body, *old)
        lanes = (jnp.expand_dims(going, range(going.ndim, jnp.ndim(value))) for value in old)
        return test(count, [*map(jnp.where, lanes, new, old)])

    count, _, last = lax.while_loop(lambda state: state[1].any(), body, test(count, first))
    return count, last


def _scan(count, given, jaxpr, length, reverse, num_consts, num_carry, **_):
    consts, given = given[:num_consts], given[num_consts:]

    def body(state, slices):
        # A known trip count needs no decision, but each pass launches at least once.
        count, found = counted(jaxpr, state[0] + OPERATION, *consts, *state[1], *slices)
        return (count, found[:num_carry]), found[num_carry:]

    first = (count, given[:num_carry])
    (count, last), stacked = lax.scan(body, first, given[num_carry:], length, reverse)
    return count, [*last, *stacked]


def _cond(count, given, branches, branches_platforms=None, **_):
    index, *operands = given
    if branches_platforms:  # settled when the program is lowered, so it is no decision
        for_gpu = [not names or "cuda" in names for names in branches_platforms]
        return counted(branches[for_gpu.index(True)], count, *operands)
    ways = [lambda *inputs, way=way: counted(way, count + DECISION, *inputs) for way in branches]
    return lax.switch(index, ways, *operands)


CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
