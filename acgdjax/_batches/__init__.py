"""Many instances of one problem, in chunks and across cores and devices."""
