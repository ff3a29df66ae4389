"""Problems with absolute values, maxima and norms, judged and timed against Clarabel."""
