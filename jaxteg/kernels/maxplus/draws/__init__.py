"""The delays and the random routes of a block of steps, which all designs of one *shape* share.

Designs have one shape if they differ only in what the kernel applies to the draws, such as a delay's scale.
"""
