"""Tensor expressions: parsing, printing, expansion and libraries."""
