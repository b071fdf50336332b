"""From the archive outwards: requests, mail, FTP, alarms, and the hand-off to a DAAC's archive."""
