"""Fetching the resources that an event names. Start with fetch.py."""
