"""What a search found, as plain data, and what is done with counterexamples afterwards."""
