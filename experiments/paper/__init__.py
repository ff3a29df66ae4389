"""The experiments of Zhang and Lan. docs/reproduction.md reports them."""
