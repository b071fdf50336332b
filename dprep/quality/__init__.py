"""The paper's quality analyses (section 1.2.1), each on whole arrays of records."""
