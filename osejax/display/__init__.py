"""Results as text, plots and pages, and progress while a search runs."""
