"""Sharing the rows of a batch among processes, threads or a Dask cluster."""

from mcframe.runtime.workers.batch_splitting import Workers

__all__ = ["Workers"]
