"""Hybrid systems written as rules, and the stepping that simulates them."""
