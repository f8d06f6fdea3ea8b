"""`python -m app` is `receiver`, for hosts that install requirements.txt and not the package."""

from app.cli import main

main()
