"""Answers robots' steps, and follows their episodes.

A step goes from `decision` through `admission`, which finds its policy in the `catalog` and its
`episode` in the `fleet`. It may wait in the `batcher`. Its episode's runner then sets the flags.
"""
