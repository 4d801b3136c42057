"""Volumes larger than memory, reconstructed in slabs on local processes or a Dask cluster."""

from .reconstruction import reconstruct_slabs as reconstruct_slabs
