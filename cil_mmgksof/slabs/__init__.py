"""Volumes larger than memory, reconstructed in slabs on local processes or a Dask cluster."""

from .driver import reconstruct_slabs as reconstruct_slabs
