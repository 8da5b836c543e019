"""From the cells' scores to the population's figures, by sums that add up over blocks.

`request` reduces a block, and `figures` turns all blocks' sums into the stored variables. The
figures are those of `effects`, or of `paper` under the paper's methods. `moderation` takes passes
of its own.
"""
