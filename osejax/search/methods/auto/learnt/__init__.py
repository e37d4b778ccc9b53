"""A model learnt from traces, and the search within it."""
