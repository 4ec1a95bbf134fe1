"""Fitting, and what can be said of a fit."""
