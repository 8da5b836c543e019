"""From a trial's design to a score ψ for every cell and arm.

`design` tells the designs apart, and `basis` picks the `scores` that each supports: those of
`weighting` where the probabilities are known, and those of `modelled` where they are not. `balance`
and `reaction` check what the two assume.
"""
