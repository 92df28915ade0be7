"""From files, as people really save them, to the same columns that topics decode to."""
