# OpenNeuro, University of New Mexico: Parkinson's disease against controls, the resting part.
name: ds003490
root: ???
label: group       # or medication: the patients off against on
medication: "off"  # the patients' session: off, on or both
eyes: both         # closed, open or both
