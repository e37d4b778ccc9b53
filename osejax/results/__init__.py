"""What a search found: verdicts, their explanations and plots, reports and stored runs."""
