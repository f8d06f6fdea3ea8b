"""`python -m app` is `receiver`, for hosts that install requirements.txt and not the package."""

from webhook_receiver.cli import main

main()
