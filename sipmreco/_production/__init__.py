"""From files to files: the event loop, on threads, dask and batch systems.

Start at `execution.reconstruct_files` for a run, `jobs.prepare_jobs` for a job folder, and
`merge.merge_parts` for joining its parts.
"""
