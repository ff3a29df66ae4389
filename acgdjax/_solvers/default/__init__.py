"""The default solver: its methods, the policy that chooses among them, and its verdicts."""
