"""The HTTP side: reading requests, answering them, /healthz, and gunicorn's settings."""
