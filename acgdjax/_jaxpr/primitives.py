"""What every analysis knows of JAX's operations, by name. Any other operation is unknown."""

# Linear in their floating-point operands, entry by entry.
SIGNED_SUMS = {"add", "add_any", "sub", "neg"}
# Linear in any one operand, or for `div` in the first.
PRODUCTS = {"mul", "div", "dot_general", "bcoo_dot_general", "conv_general_dilated"}
# Each entry of the result depends only on the same entry of each operand.
ENTRYWISE = {*SIGNED_SUMS, "mul", "div", "select_n", "copy", "convert_element_type"}
# The same entries, in the same order unless the parameters have `dimensions`.
RESHAPES = {"reshape", "squeeze", "copy", "convert_element_type"}
# The same entries, perhaps repeated or in another order.
REARRANGEMENTS = {*RESHAPES, "broadcast_in_dim", "transpose"}
# Each entry of the result is one entry of an operand.
COPIES = {
    *(REARRANGEMENTS - ENTRYWISE),
    *("rev", "tile", "pad", "slice", "split", "concatenate", "stack", "unstack"),
    *("gather", "scatter", "dynamic_slice", "dynamic_update_slice"),
}
# Each entry of an operand is added to one entry of the result.
SUMS = {"reduce_sum", "scatter-add", "scatter_add", "scatter-sub"}
# Linear in all their floating-point operands together. The last two are identities in `shard_map`.
LINEAR = {
    *(ENTRYWISE - PRODUCTS),
    *COPIES,
    *SUMS,
    *("cumsum", "reduce_window_sum", "pvary", "acgdjax_retype"),
}

# Kinks. `relu`, `norm` and the sorted sums are names that the reading gives to several operations.
PAIRS = {"max", "min", "relu"}
KINKS = {"abs", *PAIRS, "reduce_max", "reduce_min", "norm", "sorted_sum_max", "sorted_sum_min"}
# Every kink holds one of these.
SIGNS_OF_KINKS = {*KINKS, "sqrt", "pow", "sort", "top_k"}
# A floor under the argument of one of these is a guard against its pole.
POLES = {"log", "rsqrt", "sqrt", "div", "xlogy", "pow", "integer_pow"}
# These may take a smoothed kink without losing their convexity.
MONOTONE = {
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "rsqrt", "cosh", "cumlogsumexp"),
    *("square", "integer_pow", "pow", "div", "custom_jvp_call", "scan", *KINKS),
}
