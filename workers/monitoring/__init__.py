"""What an operator is shown: status, health, metrics and the console. It changes nothing."""
