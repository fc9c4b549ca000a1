# OpenNeuro, University of Iowa: Parkinson's disease against controls, at rest with open eyes.
name: ds004584
root: ???
