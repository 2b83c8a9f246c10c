"""Table 1 of Price (1993), beside Algorithm A as it runs here, at two tolerances and without ν."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp

jax.config.update("jax_enable_x64", True)


def hs7(x):
    return jnp.log(1 + x[0] ** 2) - x[1], [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4]


def hs27(x):
    return 0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2, [x[0] + x[2] ** 2 + 1]


def hs39(x):
    return -x[0], [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]


def hs46(x):
    f = (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6
    return f, [x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 1, x[1] + x[2] ** 4 * x[3] ** 2 - 2]


def hs52(x):
    f = (4 * x[0] - x[1]) ** 2 + (x[1] + x[2] - 2) ** 2 + (x[3] - 1) ** 2 + (x[4] - 1) ** 2
    return f, [x[0] + 3 * x[1], x[2] + x[3] - 2 * x[4], x[1] - x[4]]


def hs56(x):
    sides = x[:3] - 4.2 * jnp.sin(x[3:6]) ** 2
    return -x[:3].prod(), [sides, x[0] + 2 * x[1] + 2 * x[2] - 7.2 * jnp.sin(x[6]) ** 2]


def hs78(x):
    return x.prod(), [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]


a, b = np.arcsin(np.sqrt([1 / 4.2, 5 / 7.2]))
# The model, its start, its optimal value, and the paper's iterations and evaluations.
PROBLEMS = [
    (hs7, [2, 2], -np.sqrt(3), (7, 10)),
    (hs27, [2, 2, 2], 0.04, (22, 26)),
    (hs39, [2, 2, 2, 2], -1, (13, 14)),
    (hs46, [np.sqrt(0.5), 1.75, 0.5, 2, 2], 0, (14, 20)),
    (hs52, [2, 2, 2, 2, 2], 1859 / 349, (8, 13)),
    (hs56, [1, 1, 1, a, a, a, b], -3.456, (9, 13)),
    (hs78, [-2, 1.5, 2, -1, -1], -2.9197004, (7, 10)),
]


def count(model, x0, best, tol, nu):
    options = jaxsqp.Options.price1993(tol=tol, feasibility_tol=tol, nu=nu, loop="python")
    result = jaxsqp.solve(lambda x: model(x)[0], x0, eq=lambda x: model(x)[1], options=options)
    if not result.success or abs(result.fun - best) > 10 * tol:
        raise SystemExit(f"{model.__name__} was not solved with {tol=} and {nu=}:\n{result}")
    return int(result.nit), int(result.nfev)


def show(name, counts):
    print(f"{name:8}" + "".join(f"{nit:8d} / {nfev:3d}" for nit, nfev in counts))


columns = ("paper", "tol = 1e-5", "tol = 1e-3", "nu = 0")
print(f"Iterations / evaluations\n{'':8}" + "".join(f"{title:>14}" for title in columns))
table = []
for model, x0, best, published in PROBLEMS:
    settings = [(1e-5, 1), (1e-3, 1), (1e-5, 0)]
    table.append([published, *(count(model, x0, best, *setting) for setting in settings)])
    show(model.__name__.upper(), table[-1])
show("total", np.sum(table, axis=0))
