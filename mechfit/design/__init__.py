"""Experimental design and optimal control, on the same equations as a fit."""
