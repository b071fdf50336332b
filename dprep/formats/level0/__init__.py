"""EDOS's Level 0: packets, time codes and construction records."""
