"""The collocation NLP and its solvers, on arrays only."""
