"""From a Pyomo model and its experiments to collocation equations, and their simulation."""
