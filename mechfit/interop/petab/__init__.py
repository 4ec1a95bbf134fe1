"""PEtab problems, in versions 1 and 2, as a Pyomo model with its experiments and parameters.

`files` reads the YAML file and the `tables`. `parameters`, `periods` and `observables` check one kind of table each.
`conditions` turns the periods into inputs, initial values and events. `read_petab` joins them in a `PetabProblem`.

Of the petab library, only the grammar of formulas is used. Its linter and its converters pass a model's formulas to
SymPy's `sympify`, which runs them as Python, and its readers fetch URLs.
"""
