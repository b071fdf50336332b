"""Flight Dynamics' own files: EPHEM, fixed-record attitude and element sets."""
