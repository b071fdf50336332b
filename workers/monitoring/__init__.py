"""What an operator is shown: status, health and its alarm, metrics and the console."""
