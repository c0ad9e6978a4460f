"""Finds changes in traffic from rows alone. Only `detect_changes` needs Beam.

A window passes through these in turn:

1. `measures` turns its row into numbers whose noise does not depend on the level of traffic.
2. `forecaster` predicts each from the long mean or from earlier cycles, and knows its noise.
3. `baseline` scores the distance, from the nearer end of an estimate's interval. `seasonality`
   excuses what recurs, `highs` ranks surges, and `runs` finds the regular jobs that are due.
4. `diagnosis` picks the one kind of change that explains most.
5. `tracker` raises and ends the changes of a series, and `source` keeps one for a whole source.
"""
