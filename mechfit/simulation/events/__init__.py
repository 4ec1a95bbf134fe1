"""The events of experiments: bound to a model, recorded along a mesh, and laid out in a collocation system."""
