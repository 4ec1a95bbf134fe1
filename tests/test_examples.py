"""The examples that tell a story come to the right end."""

import pytest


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
