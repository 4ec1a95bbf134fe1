"""Independent solutions of the transport problems, for benchmarks and tests."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import erfc, erfcx

HEIGHT = 200.0
CENTRES = np.arange(10.0, HEIGHT, 20)


def paper_grid(end):
    """Fifty times up to `end`, at ten cell centres."""
    return {"t": np.repeat(np.linspace(0, end, 51)[1:], 10), "z": np.tile(CENTRES, 50)}


def dispersion_series(t, z, D):
    waves = np.arange(1, 400)[:, None] * np.pi / HEIGHT
    return 1 + 2 * np.sum(np.cos(waves * z) * np.exp(-D * waves**2 * t), axis=0)


def step_breakthrough(t, z, v, D):
    """A step through a flux condition into a half-infinite column (Lindstrom and others, 1967)."""
    ahead, behind = (z - v * t) / np.sqrt(4 * D * t), (z + v * t) / np.sqrt(4 * D * t)
    rest = np.sqrt(v**2 * t / (np.pi * D)) - (1 + v * (z + v * t) / D) * erfcx(behind) / 2
    return erfc(ahead) / 2 + np.exp(-(ahead**2)) * rest


def sand_column():
    """The model that `step_breakthrough` solves, in a column long enough not to matter."""
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 40))
    m.v, m.D = (pyo.Param(initialize=value, mutable=True) for value in (3, 1))
    m.c = pyo.Var(m.t, m.z)
    m.ct, m.cz, m.czz = (DerivativeVar(m.c, wrt=axes) for axes in (m.t, m.z, (m.z, m.z)))
    m.pde = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.ct[t, z] == m.D * m.czz[t, z] - m.v * m.cz[t, z])
    m.inlet = pyo.Constraint(m.t, rule=lambda m, t: m.v * m.c[t, 0] - m.D * m.cz[t, 0] == m.v)
    m.outlet = pyo.Constraint(m.t, rule=lambda m, t: m.cz[t, 40] == 0)
    return m


def settling_by_lines(t, z, v, D, cells, rtol=1e-7):
    """Second-order finite volumes, integrated by BDF with a sparse Jacobian. t and z are those of `paper_grid`."""
    h = HEIGHT / cells
    down, up = v / (2 * h) + D / h**2, D / h**2 - v / (2 * h)
    diagonal = np.concatenate([[-down], np.full(cells - 2, -down - up), [-up - v / h]])
    matrix = sparse.diags([np.full(cells - 1, down), diagonal, np.full(cells - 1, up)], [-1, 0, 1], format="csc")
    times = np.unique(t)
    with np.errstate(invalid="ignore"):  # SciPy's first BDF step subtracts a row that it has not yet filled
        y = solve_ivp(
            lambda _, c: matrix @ c, (0, times[-1]), np.ones(cells), "BDF", times, jac=matrix, rtol=rtol, atol=rtol
        ).y
    return CubicSpline(h * (np.arange(cells) + 0.5), y)(np.unique(z)).T.ravel()
