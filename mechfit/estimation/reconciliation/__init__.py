"""Data reconciliation: measurements of a steady plant, adjusted to fit its equations, and tested for gross errors."""
