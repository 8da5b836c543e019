"""Population effects: a design gives every cell a score, and estimands are means of the scores.

`population.analyse` is the way in. A new design is one file in `designs/`, and a new estimand one
file in `estimands/`.
"""
