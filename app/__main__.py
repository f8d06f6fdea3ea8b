"""The `receiver` command. `python -m app` is the same, for hosts that install only requirements.txt."""

from app import create_app, providers
from webhook_receiver import standalone

main = standalone.command(create_app, providers.load())

if __name__ == "__main__":
    main()
