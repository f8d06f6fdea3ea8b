"""Fetching the resources that events name. In reading order:

fetch.py      fetches for an RQ job's events in threads, and stores what came
fetcher.py    answers one event's requests, given what its handlers need
fetched.py    holds the result for one event
calls.py      makes each of an RQ job's API calls once, unless a stored copy will do
api.py        makes one call, within the source's rate limit
prefetch.py   fetches, afterwards, what no handler needed
"""
