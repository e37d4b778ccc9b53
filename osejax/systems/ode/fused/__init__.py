"""Whole simulations in one GPU kernel, which is generated from the jaxpr of the loop over time."""
