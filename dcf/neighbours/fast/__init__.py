"""The compiled kernel: the same verdicts and sums as the definitions beside it, faster."""
