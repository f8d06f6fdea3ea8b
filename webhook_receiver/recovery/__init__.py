"""Putting things right: diagnosing and retrying refusals, backfilling, and erasing a person."""
