"""SBML models as Pyomo models.

`document` opens a file, and `translation` turns it into a `System`, whose mathematics are the trees of `formulas`.
`to_pyomo` builds the model from that, with the `events` that it declares. A PEtab problem adds to the system first.
"""
