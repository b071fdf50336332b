"""A DAAC's records: PDRs, their replies, checksum files and UMM-G."""
