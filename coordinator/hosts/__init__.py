"""Starting agent processes: on this machine, on one that joins, or on Dask."""
