"""A model with events and switches, rewritten as a smooth DAE with jumps on a mesh whose boundaries can move."""
