"""The examples that tell a story come to the right end."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize


@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
def test_the_whole_cycle(tmp_path, capsys):
    from cycle import main

    fit, choice, _, refit, best = main(tmp_path / "report.html").values()
    assert choice.best == "A → B → C"
    assert (refit.std_errors[["E1", "E2"]] < 0.7 * fit.std_errors[["E1", "E2"]]).all()
    assert best.value > best.start_value
    assert capsys.readouterr().out.endswith("report.html\n")


def test_box_hill_needs_fewer_runs_than_chance():
    from sequential import study

    designed, random = study(5)
    assert designed < random


def test_the_papers_transport_experiments(tmp_path, monkeypatch):
    from settling import main

    monkeypatch.chdir(tmp_path)
    fit, noise, sparsity = main(replicates=2, truths=[10], peclets=[1], points=2).values()
    assert list(fit.estimates) == pytest.approx([0.005, 1], rel=1e-3)
    assert noise.table.query("parameter == 'D'").std_error.is_monotonic_increasing
    assert noise.table.query("parameter == 'Pe'").true.tolist() == pytest.approx([1] * 3)
    assert (sparsity.table.converged == 1).all()
    assert (tmp_path / "settling.png").exists()


def test_shots_are_fitted_and_then_timed():
    from shots import TRUTH, main

    fit, best = main()
    assert (np.abs(fit.estimates - list(TRUTH.values())) < 3 * fit.std_errors).all()
    k, k2, induction = fit.estimates

    def made(second, first_volume):
        """The moles of P by SciPy, if the first shot comes as the induction ends and all of the reagent is used."""

        def rates(t, moles, volume):
            wanted = k * moles[0] * moles[1] / volume
            return -wanted, -wanted - 2 * k2 * moles[1] ** 2 / volume

        accuracy = {"rtol": 1e-11, "atol": 1e-13}
        a, b = solve_ivp(rates, (induction, second), [1, 5 * first_volume], args=[1 + first_volume], **accuracy).y[
            :, -1
        ]
        return 1 - solve_ivp(rates, (second, 40), [a, b + 5 * (0.24 - first_volume)], args=[1.24], **accuracy).y[0, -1]

    bounds = [(15, 39), (0, 0.24)]
    found = minimize(lambda x: -made(*x), [20, 0.12], method="Nelder-Mead", bounds=bounds, options={"fatol": 1e-10})
    assert best.value == pytest.approx(-found.fun, rel=1e-6)
    assert list(best.variables["value"]) == pytest.approx([induction, *found.x, 0.24 - found.x[1]], rel=1e-3)
