"""`receiver worker`: claim, fetch, handle, retry, sweep.

supervisor.py starts the processes, and process.py makes each an RQ worker. Their jobs are
fetch.py and handle.py, which take and settle events through claims.py.
"""
