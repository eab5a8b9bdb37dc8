"""The statistics of an A/B test. They use no database, clock or network.

Outcomes are added to a `summary`, whose values are kept in a `histogram`. `evidence` turns the
summary into the bets of `sequences`, and `analysis` turns those into intervals. `verdict` draws
the conclusion, and `forecast` says how far off one is. docs/methods/experiments.md has the method.
"""
