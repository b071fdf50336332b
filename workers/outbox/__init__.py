"""All that leaves the station: mail, FTP pushes, replies to PDRs, and offers to the archive."""
