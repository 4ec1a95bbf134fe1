"""PDEs and boundary-value problems against series, closed forms and a fine method of lines."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.special import erfc
from solutions import HEIGHT, dispersion_series, paper_grid, sand_column, settling_by_lines, step_breakthrough

import mechfit as mf
from mechfit import transport
from tests.cases import params, reference

GRID = {"t": np.repeat([0.02, 0.1, 0.4], 4), "z": np.tile([0, 0.17, 0.6, 1], 3)}
T, Z = GRID.values()


def assert_close(found, expected, tolerance=1e-4):
    assert np.abs(np.asarray(found) - expected).max() <= tolerance * np.abs(expected).max()


def slab(length=1, skips=False, source=lambda m, t, z: 0, **values):
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, length))
    params(m, **{"D": 1, "v": 0} | values)
    m.c = pyo.Var(m.t, m.z)
    m.ct, m.cz, m.czz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.z), DerivativeVar(m.c, wrt=(m.z, m.z))

    @m.Constraint(m.t, m.z)
    def pde(m, t, z):
        if skips and (t == 0 or z in (0, length)):
            return pyo.Constraint.Skip
        return m.ct[t, z] == m.D * m.czz[t, z] - m.v * m.cz[t, z] + source(m, t, z)

    return m


def step_series(t, z):
    waves = (np.arange(200)[:, None] + 0.5) * np.pi
    return 1 - 2 * np.sum(np.sin(waves * z) / waves * np.exp(-(waves**2) * t), axis=0)


@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("style", ["constraints", "fixed"])
def test_a_start_that_disagrees_with_its_boundary(skips, style):
    m = slab(skips=skips)
    if style == "fixed":
        m.c[0, :].fix(0)
        m.c[:, 0].fix(1)
        m.cz[:, 1].fix(0)
    else:
        m.start = pyo.Constraint(m.z, rule=lambda m, z: m.c[0, z] == 0)
        m.left = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == 1)
        m.right = pyo.Constraint(m.t, rule=lambda m, t: m.cz[t, 1] == 0)
    table = mf.simulate(m, mf.Experiment(GRID))
    assert list(table.columns) == ["experiment", "t", "z", "c"]
    assert table.attrs["mesh"]["error"] <= table.attrs["mesh"]["tolerance"] == 1e-4
    assert_close(table.c, step_series(T, Z))
    mf.plot(table).savefig(io.BytesIO())


def closed(m):
    m.left = pyo.Constraint(m.t, rule=lambda m, t: m.cz[t, 0] == 0)
    m.right = pyo.Constraint(m.t, rule=lambda m, t: m.cz[t, 1] == 0)
    return m


def test_a_function_of_position_and_an_integral_that_is_conserved(tmp_path):
    m = closed(slab())
    m.mass = Integral(m.t, m.z, wrt=m.z, rule=lambda m, t, z: m.c[t, z])
    initial = {"c": lambda z: float(0.3 < z < 0.35)}
    waves = np.arange(1, 200)[:, None] * np.pi
    exact = 0.05 + 2 * np.sum(
        (np.sin(0.35 * waves) - np.sin(0.3 * waves)) / waves * np.cos(waves * Z) * np.exp(-(waves**2) * T), axis=0
    )
    table = mf.simulate(m, mf.Experiment(GRID, initial=initial), tolerance=1e-3)
    assert_close(table.c, exact, 1e-3)
    assert np.ptp(table.mass) < 1e-6
    smooth = mf.Experiment(
        {**GRID, "c": np.cos(np.pi * Z) * np.exp(-2 * np.pi**2 * T)}, initial={"c": lambda z: np.cos(np.pi * z)}
    )
    mf.save(fit := mf.estimate(m, smooth, ["D"]), tmp_path / "fit.json")
    assert fit.estimates["D"] == pytest.approx(2, rel=1e-4)
    assert_close(mf.load(tmp_path / "fit.json", m).predict().c, fit.residuals.predicted.to_numpy())


def test_a_uniform_initial_value_as_a_parameter_and_a_sweep_that_needs_a_finer_grid():
    m = slab()
    m.c[:, 0].fix(1)
    m.cz[:, 1].fix(0)
    fit = mf.estimate(m, mf.Experiment({**GRID, "c": 0.3 + 0.7 * step_series(T, Z)}), {"c": 0, "D": 2})
    assert list(fit.estimates) == pytest.approx([0.3, 1], rel=1e-3)
    near = mf.Experiment({"t": [1, 1], "z": [0.002, 0.006]}, initial={"c": 0})
    assert_close(mf.sweep(m, near, {"D": [1, 1e-5]}).c[2:], erfc(near.data.z.to_numpy() / np.sqrt(4e-5)))


def test_coupled_fields_and_a_tank_beside_them():
    m = slab(skips=True, source=lambda m, t, z: m.s[t, z] - 2 * m.c[t, z] if hasattr(m, "s") else 0)
    m.del_component(m.pde)
    m.s, m.tank = pyo.Var(m.t, m.z), pyo.Var(m.t)
    m.st, m.dtank = DerivativeVar(m.s, wrt=m.t), DerivativeVar(m.tank)
    m.pde = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.ct[t, z] + m.st[t, z] == m.czz[t, z])
    m.sorbs = pyo.Constraint(
        m.t, m.z, rule=lambda m, t, z: m.st[t, z] == 2 * m.c[t, z] - m.s[t, z] if 0 < z < 1 else pyo.Constraint.Skip
    )
    m.left = pyo.Constraint(m.t, rule=lambda m, t: m.cz[t, 0] == 5 * (m.c[t, 0] - m.tank[t]))
    m.right = pyo.Constraint(m.t, rule=lambda m, t: m.cz[t, 1] == 0)
    m.drains = pyo.Constraint(m.t, rule=lambda m, t: m.dtank[t] == m.cz[t, 0])
    m.held = Integral(m.t, m.z, wrt=m.z, rule=lambda m, t, z: m.c[t, z] + m.s[t, z])
    table = mf.simulate(m, mf.Experiment({"t": [0.3, 60], "z": [0.5, 1]}, initial={"c": 0, "s": 0, "tank": 1}))
    assert_close(table.held + table.tank, np.ones(2))
    assert_close(table.iloc[1][["c", "s", "tank"]].to_numpy(float), np.array([0.25, 0.5, 0.25]))


def test_pure_advection_needs_one_condition():
    m = slab(D=0, v=2)
    m.del_component(m.pde)
    m.pde = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.ct[t, z] == -m.v * m.cz[t, z])
    m.inlet = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == pyo.sin(-6 * t))
    assert_close(mf.simulate(m, mf.Experiment(GRID, initial={"c": lambda z: np.sin(3 * z)})).c, np.sin(3 * (Z - 2 * T)))


def test_a_flux_as_a_field_of_its_own():
    m = slab()
    m.del_component(m.pde)
    m.N = pyo.Var(m.t, m.z)
    m.Nz = DerivativeVar(m.N, wrt=m.z)
    m.fick = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.N[t, z] == -m.cz[t, z])
    m.pde = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.ct[t, z] == -m.Nz[t, z])
    m.left = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == 1)
    m.right = pyo.Constraint(m.t, rule=lambda m, t: m.N[t, 1] == 0)
    assert_close(
        mf.simulate(m, mf.Experiment(GRID, initial={"c": 0}, responses=["c"]), tolerance=1e-3).c,
        step_series(T, Z),
        1e-3,
    )


def test_a_steady_pellet():
    m = pyo.ConcreteModel()
    m.x = ContinuousSet(bounds=(0, 1))
    params(m, phi=1, surface=1)
    m.c = pyo.Var(m.x)
    m.cx, m.cxx = DerivativeVar(m.c), DerivativeVar(m.c, wrt=(m.x, m.x))
    m.balance = pyo.Constraint(m.x, rule=lambda m, x: m.cxx[x] == m.phi**2 * m.c[x])
    m.centre, m.outside = pyo.Constraint(expr=m.cx[0] == 0), pyo.Constraint(expr=m.c[1] == m.surface)
    m.mean = Integral(m.x, wrt=m.x, rule=lambda m, x: m.c[x])
    assert mf.simulate(m, mf.Experiment(conditions={"phi": 200}, responses=["mean"]))["mean"][0] == pytest.approx(
        1 / 200, rel=1e-4
    )
    x = np.linspace(0, 1, 9)
    fit = mf.estimate(
        m, mf.Experiment({"x": x, "c": 2 * np.cosh(7 * x) / np.cosh(7)}, conditions={"surface": 2}), ["phi"]
    )
    assert fit.estimates["phi"] == pytest.approx(7, rel=1e-4)
    mf.plot(fit).savefig(io.BytesIO())


def steady(rule):
    m = pyo.ConcreteModel()
    m.x = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.x)
    m.cx, m.cxx = DerivativeVar(m.c), DerivativeVar(m.c, wrt=(m.x, m.x))
    m.balance = pyo.Constraint(m.x, rule=rule)
    m.c[1].fix(1)
    return m


X = np.array([0.01, 0.3, 0.405, 0.7])


@pytest.mark.parametrize(
    ("rule", "exact"),
    [
        (lambda m, x: m.cxx[x] == 9 * m.c[x], np.cosh(3 * X) / np.cosh(3)),
        (
            lambda m, x: (3 * m.cxx[x] if x == 0 else m.cxx[x] + 2 / x * m.cx[x]) == 9 * m.c[x],
            np.sinh(3 * X) / (X * np.sinh(3)),
        ),
        (
            lambda m, x: m.cxx[x] == (-100 if 0.4 < x < 0.41 else 0),
            1 + np.array([0.595, 0.595, 0.595 - 50 * 0.005**2, 0.3]),
        ),
    ],
    ids=["slab", "sphere with a branch for its centre", "thin heater"],
)
def test_a_fixed_surface_and_a_symmetric_centre(rule, exact):
    m = steady(rule)
    m.centre = pyo.Constraint(expr=m.cx[0] == 0)
    assert_close(mf.simulate(m, mf.Experiment({"x": X})).c, exact)


def test_a_wall_of_two_layers():
    m = pyo.ConcreteModel()
    m.x = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(m.x, initialize=lambda m, x: 1 if x < 0.35 else 10)
    m.T, m.q = pyo.Var(m.x), pyo.Var(m.x)
    m.Tx, m.qx = DerivativeVar(m.T), DerivativeVar(m.q)
    m.fourier = pyo.Constraint(m.x, rule=lambda m, x: m.q[x] == -m.k[x] * m.Tx[x])
    m.balance = pyo.Constraint(m.x, rule=lambda m, x: m.qx[x] == 0)
    m.T[0].fix(0)
    m.T[1].fix(1)
    resistance = np.minimum(X, 0.35) + np.maximum(X - 0.35, 0) / 10
    assert_close(mf.simulate(m, mf.Experiment({"x": X}, responses=["T"]))["T"], resistance / 0.415)


def test_a_thin_band_at_the_start():
    m = closed(slab())
    m.start = pyo.Constraint(m.z, rule=lambda m, z: m.c[0, z] == (100 if 0.4 < z < 0.41 else 0))
    waves = np.pi * np.arange(1, 200)[:, None]
    modes = 200 * (np.sin(0.41 * waves) - np.sin(0.4 * waves)) / waves
    assert_close(
        mf.simulate(m, mf.Experiment(GRID)).c, 1 + np.sum(modes * np.cos(waves * Z) * np.exp(-(waves**2) * T), axis=0)
    )


def test_the_dispersed_tube_reaches_danckwerts_steady_state():
    m = mf.reactors.dispersed_tube("A -> B", constants={"D": 0.1, "k1": 2}, initial={"A": 0})
    table = mf.simulate(m, mf.Experiment({"t": [20], "z": [1]}, conditions={"A_in": 1}))
    a = np.sqrt(1.8)
    outlet = 4 * a * np.exp(5) / ((1 + a) ** 2 * np.exp(5 * a) - (1 - a) ** 2 * np.exp(-5 * a))
    assert [table.A[0], table.B[0]] == pytest.approx([outlet, 1 - outlet], rel=1e-4)
    m = mf.reactors.dispersed_tube("A -> B", inlet="value", constants={"D": 0.1, "k1": 2}, initial={"A": 0})
    outlet = 2 * a * np.exp(5) / ((1 + a) * np.exp(5 * a) - (1 - a) * np.exp(-5 * a))
    assert mf.simulate(m, mf.Experiment({"t": [20], "z": [1]}, conditions={"A_in": 1})).A[0] == pytest.approx(
        outlet, rel=1e-4
    )


def test_the_dispersion_column_matches_its_series():
    grid = paper_grid(HEIGHT**2 / 5)
    table = mf.simulate(transport.dispersion_column(), mf.Experiment(grid))
    assert_close(table.C, dispersion_series(*grid.values(), 1))
    assert_close(table.mass, np.full(500, HEIGHT))


@pytest.mark.parametrize(("D", "start"), [(0.01, 0.1), (1, 1.5), (100, 10)])
def test_dispersion_is_recovered_from_far_starts(D, start):
    grid = paper_grid(HEIGHT**2 / D)
    data = mf.Experiment({**grid, "C": dispersion_series(*grid.values(), D)})
    assert mf.estimate(transport.dispersion_column(), data, {"D": start * D}, tolerance=1e-5).estimates[
        "D"
    ] == pytest.approx(D, rel=1e-3)


def test_rounding_lets_nothing_out_of_a_uniform_column():
    plan = mf.Experiment({"t": [1e12], "z": [0.3]}, initial={"c": 0.7})
    assert mf.simulate(closed(slab()), plan).c[0] == pytest.approx(0.7, rel=1e-12)
    plan = mf.Experiment({"t": [1e9], "z": [0.3]}, initial={"c": lambda z: 0.7 + 0.5 * np.cos(np.pi * z)})
    assert mf.simulate(closed(slab()), plan).c[0] == pytest.approx(0.7, rel=1e-4)


def test_a_start_that_all_but_underflows():
    plan = mf.Experiment({"t": [5], "z": [0.3]}, initial={"c": lambda z: 1e-310 + np.maximum(0.5 - z, 0) ** 4})
    assert mf.simulate(closed(slab()), plan).c[0] == pytest.approx(0.5**5 / 5, rel=1e-4)


def test_a_column_that_is_already_mixed_says_nothing_of_d():
    grid = paper_grid(1e7)
    data = mf.Experiment({**grid, "C": 1 + 0.01 * np.random.default_rng(0).normal(size=500)})
    with pytest.warns(mf.MechfitWarning, match="do not determine 'D'"):
        assert mf.estimate(transport.dispersion_column(), data, {"D": 10}).std_errors["D"] == np.inf


@pytest.mark.parametrize("peclet", [0.1, 10, 1000])
def test_the_settling_column(peclet):
    v, grid = peclet / HEIGHT, paper_grid(HEIGHT**2 / peclet)
    data = mf.Experiment({**grid, "C": settling_by_lines(*grid.values(), v, 1, 6000 if peclet > 100 else 1000)})
    fit = mf.estimate(transport.settling_column(), data, {"v": 0.7 * v, "D": 2})
    assert list(fit.estimates) == pytest.approx([v, 1], rel=0.01)
    mf.plot(fit).savefig(io.BytesIO())


def test_the_measured_sand_column():
    fit = mf.estimate(sand_column(), mf.Experiment(reference("sand_column.csv"), initial={"c": 0}), ["v", "D"])
    assert list(fit.estimates) == pytest.approx([2.49955, 0.13042], rel=1e-3)
    assert fit.rss == pytest.approx(0.088705, rel=1e-3)
    assert_close(
        fit.residuals.predicted, step_breakthrough(fit.residuals.t, fit.residuals.z, *fit.estimates).to_numpy()
    )


def test_the_other_verbs():
    def exact(t, z, D=1):
        return np.cos(np.pi * z) * np.exp(-D * np.pi**2 * t)

    initial, noise = {"c": lambda z: np.cos(np.pi * z)}, 0.01 * np.random.default_rng(0).normal(size=12)
    fit = mf.estimate(closed(slab()), mf.Experiment({**GRID, "c": exact(T, Z) + noise}, initial=initial), ["D"])
    (D,), (error,) = fit.estimates, fit.std_errors
    assert error == pytest.approx(fit.sigma / np.linalg.norm(np.pi**2 * T * exact(T, Z, D)), rel=1e-3)
    assert mf.profile(fit).intervals().to_numpy() == pytest.approx(fit.intervals().to_numpy(), rel=0.01)
    assert mf.bootstrap(fit, 40).samples.D.std() == pytest.approx(error, rel=0.35)
    assert mf.criticize(fit).inputs == ["t", "z"]
    plan = mf.Experiment({"t": [0.3], "z": [0.4]}, initial=initial)
    design = mf.design_experiment(fit, plan, {"z": (0.13, 0.7), "t": (0.01, 1)}, starts=2)
    assert list(design.variables.value.sort_index()) == pytest.approx([1 / (np.pi**2 * D), 0.13], rel=2e-3)
    assert design.experiments[0].data.z[0] == 0.13
    best = mf.optimize(
        fit, mf.Experiment({"t": [0.1], "z": [0.2]}, initial=initial), {"v": (0, 1)}, maximize="c", starts=1
    )
    assert best.value == pytest.approx(mf.simulate(fit, best.experiment).c[0], rel=1e-4)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda m: m.del_component(m.right), "'c' has no boundary condition at z = 1"),
        (lambda m: m.add_component("more", pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == 1)), "surplus"),
    ],
)
def test_a_missing_or_surplus_boundary_condition(spoil, words):
    spoil(m := closed(slab()))
    with pytest.raises(mf.ModelError, match=words):
        mf.simulate(m, mf.Experiment(GRID, initial={"c": 0}))


def test_samples_need_a_position_in_the_domain():
    for table, words in (
        (pd.DataFrame(GRID).assign(z=1.5), "z = 1.5 in row 0.*outside"),
        ({"t": [1], "c": [1]}, "no position"),
    ):
        with pytest.raises(mf.DataError, match=words):
            mf.simulate(closed(slab()), mf.Experiment(table, initial={"c": 0}))
    with pytest.raises(mf.DataError, match="no initial value for 'c'"):
        mf.simulate(closed(slab()), mf.Experiment(GRID))


def test_a_tolerance_beyond_the_limit_on_elements(monkeypatch):
    monkeypatch.setattr("mechfit.simulation.space_refinement.MOST_ELEMENTS", 4)
    with pytest.warns(mf.MechfitWarning, match="reached an error of .* short of the tolerance"):
        mf.simulate(transport.settling_column(v=0.5), mf.Experiment(paper_grid(400)))


@pytest.mark.parametrize(("order", "modulus"), [(0.5, 30), (0.5, 300), (0.75, 200)])
def test_a_slab_whose_centre_runs_dry_has_the_effectiveness_of_an_infinite_one(order, modulus):
    m = pyo.ConcreteModel()
    m.x = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.x, initialize=1, bounds=(0, None))
    m.slope, m.curvature = DerivativeVar(m.c, wrt=m.x), DerivativeVar(m.c, wrt=(m.x, m.x))
    m.balance = pyo.Constraint(m.x, rule=lambda m, x: m.curvature[x] == modulus * m.c[x] ** order)
    m.slope[0].fix(0)
    m.c[1].fix(1)
    m.eta = pyo.Expression(expr=m.slope[1] / modulus)
    eta = mf.simulate(m, mf.Experiment(responses=["eta"]))["eta"].item()
    assert eta == pytest.approx(np.sqrt(2 / (order + 1) / modulus), rel=1e-4)
