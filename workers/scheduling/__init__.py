"""From replan jobs and deadlines to ready work, by the production rules."""
