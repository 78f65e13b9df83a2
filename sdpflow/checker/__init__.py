"""The checker of certificates. It needs only python-flint, so a copy of this folder runs by itself.

Read it in this order: `schema`, `forms`, `circuit`, `devices`, `model`, `minima`, `bound`, `point`, `topologies` and
`claim`. All arithmetic is on balls: a comparison of two is true only if it holds for all their points. Every check is a
call of `require`.
"""
