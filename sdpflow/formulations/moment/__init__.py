"""Private: a sparse moment relaxation in the ports' currents, whose bound holds for the true problem. Start at `model`.

`join_tree` orders the joins, `responses` and `network` find the blocks, `region` holds the ranges that the cuts
cover, `laws` bounds their constants, and `load_cuts`, `device_cuts` and `angles` write them.
"""
