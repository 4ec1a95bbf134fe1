"""How well the parameters are known, beyond the linearised statistics."""
