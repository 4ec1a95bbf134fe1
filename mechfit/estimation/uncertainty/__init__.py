"""How well the parameters are known, beyond the linearised statistics.

- `profile_likelihood`, `bootstrap` and `mcmc` give intervals that do not assume a linear model. `sampling` holds
  the machinery of the last, and `other_minima` finds again the minima that a search has listed.
- `objective_surface` maps the objective over slices and grids.
- `identifiability` and `global_sensitivity` rank the parameters, and need no data.
- `propagation` takes the uncertainty of a fit to the outputs of its own model or of another.

These modules see a model only through `mechfit.numerics.evaluator`. Throughout, θ is the vector of parameters as the
solver has it: with logarithms for those that have `log=True`, and followed by any parameters of the error model.
"""
