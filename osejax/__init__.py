"""osejax."""
