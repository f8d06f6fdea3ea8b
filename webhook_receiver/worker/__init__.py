"""From a stored event to its handlers.

dispatch.py queues the ids of events that are due, and job.py is the RQ job that takes them.
It calls claims.py, fetch.py and handle.py, in that order. pool.py is `receiver worker`.
"""
