"""A new method beside the paper's, on the same benchmarks, budgets and seeds."""
