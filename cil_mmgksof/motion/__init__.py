"""Warps, flow estimation and the block-bidiagonal motion term."""
