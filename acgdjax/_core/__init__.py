"""Records, branches, settings and array helpers, on which everything else rests."""
