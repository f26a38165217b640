"""The follow-up questions that can be put to a fit.

A question is a function in `effects`, `moderators`, `shape`, `sensitivity` or
`small_studies` that returns one of the results in `numbers` or `checks`. From that result alone,
`wording` or `verdicts` makes the sentences, `printing` the printed table and `drawing` the figure.
An `Answer` holds them together.
"""
