"""Low-rank models of outcomes with missing cells: what `factor`, `blend` and `auto` share."""
