"""`receiver <provider> ...`: a module named after a provider has a `group` of its commands."""
