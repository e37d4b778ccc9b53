"""ARCH-COMP's models as they would be written without osejax: one input at a time, in float64.

Each has the equations, the scheme and the steps of the model in `osejax.models`, and its tables. It
uses NumPy for vectors, and Python's floats for single numbers, which is the quicker.
"""
