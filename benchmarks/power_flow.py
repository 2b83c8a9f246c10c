"""AC optimal power flow, as PGLib-OPF states it, from the tables of a MATPOWER case."""

import re
from typing import NamedTuple

import numpy as np

from benchmarks.problem import Problem

REFERENCE, ISOLATED = 3, 4  # kinds of bus


class Network(NamedTuple):
    """Per unit, with buses numbered from 0. A pair of limits is a 2 × count array."""

    reference: np.ndarray  # whether each bus is, and so has the angle 0
    load: np.ndarray  # complex
    shunt: np.ndarray
    voltage_limits: np.ndarray
    sites: np.ndarray  # the bus of each generator
    real_limits: np.ndarray
    reactive_limits: np.ndarray
    costs: np.ndarray  # of the real power's square, of itself, and fixed
    ends: np.ndarray  # of each branch
    impedance: np.ndarray
    charging: np.ndarray
    tap: np.ndarray  # complex, at the first end
    rating: np.ndarray
    angle_limits: np.ndarray


def read_case(text):
    """The part of a MATPOWER file that is in service."""

    def table(name):
        rows = re.search(rf"mpc\.{name}\s*=\s*\[([^]]*)]", re.sub("%.*", "", text))[1]
        return np.loadtxt(rows.replace(";", " ").splitlines(), ndmin=2).T

    base = float(re.search(r"mpc\.baseMVA\s*=\s*([^;]+)", text)[1])
    buses, generators, costs, branches = map(table, ("bus", "gen", "gencost", "branch"))
    buses, branches = buses[:, buses[1] != ISOLATED], branches[:, branches[10] > 0]
    generators, costs = (part[:, generators[7] > 0] for part in (generators, costs))
    place = np.zeros(int(buses[0].max()) + 1, int)
    place[buses[0].astype(int)] = np.arange(buses.shape[1])
    return Network(
        reference=buses[1] == REFERENCE,
        load=(buses[2] + 1j * buses[3]) / base,
        shunt=(buses[4] + 1j * buses[5]) / base,
        voltage_limits=buses[[12, 11]],
        sites=place[generators[0].astype(int)],
        real_limits=generators[[9, 8]] / base,
        reactive_limits=generators[[4, 3]] / base,
        costs=costs[4:7] * [[base**2], [base], [1]],
        ends=place[branches[:2].astype(int)],
        impedance=branches[2] + 1j * branches[3],
        charging=branches[4],
        tap=(branches[8] + (branches[8] == 0)) * np.exp(1j * np.deg2rad(branches[9])),
        rating=branches[5] / base,
        angle_limits=np.deg2rad(branches[11:13]),
    )


def power_flow(grid):
    """The cheapest dispatch, in angles, voltages and the generators' powers, from a flat start."""
    count, units = grid.load.size, grid.sites.size
    # Each branch counts once from each end. The power that enters it is V·conj(own·V + across·W).
    near, far = grid.ends.ravel(), grid.ends[::-1].ravel()
    whole = 1 / grid.impedance + 0.5j * grid.charging
    own = np.r_[whole / np.abs(grid.tap) ** 2, whole]
    across = -1 / np.r_[grid.impedance * grid.tap.conj(), grid.impedance * grid.tap]

    def model(ops, x):
        angle, voltage = x[:count], x[count : 2 * count]
        real, reactive = x[2 * count : 2 * count + units], x[2 * count + units :]
        lead = angle[near] - angle[far]
        turn, size = lead - np.angle(across), np.abs(across) * voltage[near] * voltage[far]
        p = size * ops.cos(turn) + own.real * voltage[near] ** 2
        q = size * ops.sin(turn) - own.imag * voltage[near] ** 2
        balances = [
            ops.sum_by(made, grid.sites, count)
            - ops.sum_by(sent, near, count)
            - load
            - shunt * voltage**2
            for made, sent, load, shunt in (
                (real, p, grid.load.real, grid.shunt.real),
                (reactive, q, grid.load.imag, -grid.shunt.imag),
            )
        ]
        most_lead = np.r_[grid.angle_limits[1], -grid.angle_limits[0]]
        cost = ops.sum((grid.costs[0] * real + grid.costs[1]) * real + grid.costs[2])
        return cost, [p**2 + q**2 - np.tile(grid.rating, 2) ** 2, lead - most_lead], balances

    angles = np.where(grid.reference, 0, [[-np.inf], [np.inf]])
    bounds = np.hstack([angles, grid.voltage_limits, grid.real_limits, grid.reactive_limits])
    flat = np.repeat([0, 1, 0], [count, count, 2 * units])
    return Problem.of(model, np.clip(flat, *bounds), *bounds)
