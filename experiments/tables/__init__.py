"""The one reader of users' CSV files. It gives the clean file's data, or names what is wrong.

A file passes through `text` (bytes to rows), `layout` (the header and the rows of data), `numbers`
and `columns` (what each column holds), `suspects` (cells that may not be data), and `reader` (what
an experiment needs). None imports JAX.
"""

from experiments.tables.reader import Table, read_examples, read_returns

__all__ = ["Table", "read_examples", "read_returns"]
