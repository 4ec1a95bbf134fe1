"""The machinery of `sample`.

- `density` is the posterior at many points at once, and `surface` extends it off any equations among the parameters.
- `mixture` is the proposal, whose components live in the coordinates of `warps`.
- `first_proposal` builds it from the known minima, and `mixture_fit` learns it from weighted points.
- `chains` runs Metropolis–Hastings chains with it, and `warm_up` adapts them.
- `open_tails` looks for a posterior that cannot be normalised.

A *position* x holds the entries of θ that are not fixed by their bounds.
"""
