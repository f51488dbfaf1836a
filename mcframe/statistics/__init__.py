"""Array functions with no framework types.

Chains come as `(..., chains, draws)`, and a statistic has the leading shape. It is NaN where it
is undefined: for chains that are constant, too short or not finite.
"""
