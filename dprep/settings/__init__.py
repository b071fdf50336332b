"""Every setting, declared once. TOML, `--set`, the PCF and the docs all come from here."""
