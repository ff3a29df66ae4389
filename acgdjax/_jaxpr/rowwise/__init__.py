"""A whole Jacobian from one reverse pass, for functions that compute their rows side by side.

In vectorised code, row i of the result usually depends only on slice i of each intermediate
array. The reverse passes of all rows then touch disjoint slices and can share one array, until an
operation sums across the rows. From there on, and at any operation without a rule, they are kept
apart under `vmap`. The result is exact either way.
"""
