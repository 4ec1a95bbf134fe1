"""Where mechfit meets the rest of Pyomo: as a solver, inside IDAES, and after parmest."""
