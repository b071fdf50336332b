"""A Terra-like spacecraft, and its data in the raw formats, for demonstrations and tests."""
