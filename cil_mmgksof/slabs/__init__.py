"""Volumes larger than memory, reconstructed in slabs on local processes or a Dask cluster."""

from .driver import reconstruct_slabs

__all__ = ["reconstruct_slabs"]
