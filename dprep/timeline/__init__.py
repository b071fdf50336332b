"""Reading products: the Toolkit's EPH tools as a Python API."""
