"""A spacecraft is data: one TOML description each. No other code tells one from another."""
