"""From a stored event to its handlers. job.py is the RQ job, and pool.py is `receiver worker`.

1. An event owns its subject from its claim until its attempt ends. Others are blocked.   store/states.py
2. Only a job of one event can blame it.                                                  sweep.py
3. The last free process takes only a queue that no other process has.                    fairness.py
4. Nothing in Redis is trusted: the claim checks every fact again.                        store/states.py
"""
