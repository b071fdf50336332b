"""`dprep process`: a station with no server, whose waits are over.

An output folder keeps a station's own records under `.dprep/`, so each run goes on from the last.
"""
