"""What the experiments share: resumable searches, result files, statistics and Markdown."""
