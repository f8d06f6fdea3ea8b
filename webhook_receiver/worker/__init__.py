"""From a stored event to its handlers. job.py is the RQ job, and pool.py is `receiver worker`.

Four rules hold throughout. docs/architecture.md explains them.

1. An RQ job owns the subjects of the events that it claims. Other events about them are blocked.   store/states.py
2. When an RQ job dies, an event loses an attempt only if it was the one event still claimed.       sweep.py
3. The last free process takes only a queue that no other process is working on.                    fairness.py
4. Nothing in Redis is trusted: the claim checks every fact again.                                  store/states.py
"""
