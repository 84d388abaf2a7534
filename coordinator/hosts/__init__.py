"""Starts agent processes: on the coordinator's machine, on a machine that joins the run, or on Dask workers."""
