"""Gram matrices, and the factorisations made from them."""
