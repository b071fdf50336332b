"""From hints and deadlines to ready work, by the production rules."""
