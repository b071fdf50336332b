"""CCSDS orbit and attitude messages. `kvn` and `xml` read the two encodings into `blocks`."""
