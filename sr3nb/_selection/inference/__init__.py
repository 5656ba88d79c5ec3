"""Confidence intervals and p-values. `intervals.infer` is the entry point.

A method turns the data into `variances.Effects`, whose standard errors follow in one way for all.
Where the rows can support every column, the method is `classical`, or `hazards` for Cox's model.
Where they cannot, it is `gaussian`.
"""
