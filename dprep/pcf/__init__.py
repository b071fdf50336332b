"""One PGE as PDPS or S4PM runs it, from a process control file."""
