"""Batches of small problems as differentiable layers, beside the libraries made for that."""
