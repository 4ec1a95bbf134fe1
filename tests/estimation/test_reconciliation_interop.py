"""`reconcile` on IDAES flowsheets and on parmest's experiments, against closed forms and SciPy. Data are synthetic."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import fsolve, least_squares

import mechfit as mf
from tests.estimation.plants import projected

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture
def sheets():
    pytest.importorskip("idaes")
    import flowsheets

    return flowsheets


def tank_by_hand(flow, inlet):
    """The flows, the temperatures and the NaOH that is left, for the adiabatic tank of `stirred_tank`."""

    def temperature(left):
        return inlet + 49000 * (100 - left) / (55388 * 75.327)

    def balance(left):
        return flow * (100 - left) - 1.5e-3 * 3.132e6 * np.exp(-43000 / 8.314462618 / temperature(left)) * left**2

    (left,) = fsolve(balance, 20, xtol=1e-12)
    return np.array([flow, flow, inlet, temperature(left), left])


@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_tank_by_its_port_names(sheets, is_fixed):
    m = sheets.stirred_tank()
    if not is_fixed:
        m.fs.tank.inlet.flow_vol.unfix()
        m.fs.tank.inlet.temperature.unfix()
    names = [f"fs.tank.{port}.{name}" for name in ("flow_vol", "temperature") for port in ("inlet", "outlet")]
    names.append("fs.tank.outlet.conc_mol_comp[NaOH]")
    sigma = np.array([2e-5, 3e-5, 0.3, 0.3, 0.2])
    truth = np.array([tank_by_hand(1e-3, 303), tank_by_hand(1.6e-3, 318)])
    rows = pd.DataFrame(truth + sigma * np.random.default_rng(0).normal(size=(2, 5)), columns=names)
    result = mf.reconcile(m, mf.Experiment(rows, sigma=dict(zip(names, sigma, strict=True))))
    for row, y in enumerate(rows.to_numpy()):
        found = least_squares(
            lambda p, y=y: (tank_by_hand(p[0] / 1e3, p[1]) - y) / sigma, [1, 300], "3-point", xtol=1e-13, ftol=1e-13
        )
        table = result.table.xs(row, level="row").loc[names]
        assert table["reconciled"].to_numpy() == pytest.approx(y + sigma * found.fun, rel=1e-6)
        leverage = np.diag(found.jac @ np.linalg.pinv(found.jac))
        assert table["std_error"].to_numpy() == pytest.approx(sigma * leverage**0.5, rel=1e-4)
    assert result.dof == 6


def test_a_biased_meter_in_a_plant_with_a_recycle(sheets):
    ports = ["mixer.feed", "heater.outlet", "tank.outlet", "split.product", "split.recycle"]
    names, shares = [f"fs.{port}.flow_vol" for port in ports], np.array([1, 1.5, 1.5, 1, 0.5])
    flows = np.array([1.21, 1.79, 2.0, 1.19, 0.61]) * 1e-3
    result = mf.reconcile(sheets.plant, mf.Experiment(dict(zip(names, flows, strict=True)), sigma=1e-5))
    assert result.table.loc[names, "reconciled"].to_numpy() == pytest.approx(
        shares * (shares @ flows) / (shares @ shares)
    )
    assert result.gross_errors == ["fs.tank.outlet.flow_vol"]
    assert result.table.loc["fs.profit", "status"] == "observable"


def test_the_reconciliation_example_of_parmest():
    """Its rate constants are free, which leaves one balance: ca + cb + cc + 2 cd = caf."""
    example = pytest.importorskip("pyomo.contrib.parmest.examples.reactor_design.datarec_example")
    sigma = pd.Series({"ca": 300.0, "cb": 100, "cc": 150, "cd": 120})
    data = pd.DataFrame(np.random.default_rng(0).normal([3458, 1061, 1684, 1898], sigma, (6, 4)), columns=sigma.index)
    data = data.assign(sv=1.05, caf=1e4 + 10 * np.arange(6))
    model, runs, parameters = mf.from_parmest(example.ReactorDesignExperimentDataRec(data, sigma, k) for k in range(6))
    table = mf.reconcile(model, runs).table
    for row, readings in data.drop(columns="sv").iterrows():
        values = projected(np.array([[1.0, 1, 1, 2, -1]]), readings.to_numpy(), np.append(sigma, 0))[0]
        assert table.xs(row, level="row").loc[sigma.index, "reconciled"].to_numpy() == pytest.approx(values[:4])
    assert parameters == {}
    assert set(table.loc["k1", "status"]) == {"observable"}


@pytest.mark.parametrize("kind", ["free", "listed", "fixed"])
def test_a_measured_input_of_a_parmest_model(kind):
    def labelled(x, y):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(initialize=x), pyo.Var()
        m.x.fixed = kind == "fixed"
        m.line = pyo.Constraint(expr=m.y == 2 * m.x)
        m.unknown_parameters, m.experiment_outputs, m.measurement_error = pyo.Suffix(), pyo.Suffix(), pyo.Suffix()
        m.experiment_outputs.update([(m.x, x), (m.y, y)])
        m.measurement_error.update([(m.x, 0.5), (m.y, 0.5)])
        if kind == "listed":
            m.experiment_inputs = pyo.Suffix()
            m.experiment_inputs[m.x] = None
        return SimpleNamespace(get_labeled_model=lambda: m)

    model, runs, _ = mf.from_parmest([labelled(1, 2.5), labelled(3, 5.5)])
    assert list(mf.reconcile(model, runs).table.loc["x", "reconciled"]) == pytest.approx([1.2, 2.8])
