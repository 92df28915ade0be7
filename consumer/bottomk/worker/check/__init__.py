"""`run --check`: a start that changes nothing, and the counters tried on the newest records."""
