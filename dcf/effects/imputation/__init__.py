"""The imputation estimator of the effect on the treated: fit the control cells, impute the rest.

`panel` says which cells are fitted and which imputed, `fit` has the estimator and its variance,
`factors` and `learning` find time factors on a sample, and `passes` takes the steps in order.
"""
