"""What users write: constraints, domains, regularizers and oracles, as inert pytrees."""
